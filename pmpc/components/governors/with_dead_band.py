"""The variants of the standard models that have a dead band, and a base of the turbine's own."""

from typing import Any

from pmpc.components.governors.blocks import Blocks
from pmpc.components.governors.diagram import Diagram, Shaft
from pmpc.components.governors.gas import Gast, Ggov1
from pmpc.components.governors.hydro import Hygov
from pmpc.components.governors.steam import Ieeeg1, Ieesgo, Tgov1


class _Banded(Diagram):
    def power(self, b: Blocks, shaft: Shaft) -> Any:
        speed = b.uneven_band(shaft.speed, self.dbl, self.dbh)
        return super().power(b, shaft._replace(speed=speed))

    def base_mva(self, rating_mva: float) -> float:
        return self.trate or rating_mva


def _after(plain: type[Diagram], more: str = "dbh dbl trate") -> str:
    return " ".join([*plain.CONSTANTS, more])


class Tgov1d(_Banded, Tgov1, name="TGOV1D", constants=_after(Tgov1)):
    pass


class Gastd(_Banded, Gast, name="GASTD", constants=_after(Gast)):
    pass


class Hygovd(_Banded, Hygov, name="HYGOVD", constants=_after(Hygov)):
    pass


class Ieesgod(_Banded, Ieesgo, name="IEESGOD", constants=_after(Ieesgo)):
    pass


class Ieeeg1d(_Banded, Ieeeg1, name="IEEEG1D", constants=_after(Ieeeg1)):
    pass


class Ggov1d(_Banded, Ggov1, name="GGOV1D", constants=_after(Ggov1, "dbh dbl")):
    pass
