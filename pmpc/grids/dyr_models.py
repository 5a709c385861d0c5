"""What the names of PSS/E's dynamic models stand for."""

import re

# Model: the number of its constants, and the position of H, which D follows.
MACHINES = {
    "GENCLS": (2, 0),
    "GENTRA": (9, 1),
    "GENSAL": (12, 3),
    "GENSAE": (12, 3),
    "GENROU": (14, 4),
    "GENROE": (14, 4),
    "GENTPJ1": (16, 4),
    "GENTPJU1": (16, 4),
}

# Converters, their controls, static compensators and stores: none has a synchronous rotor.
NO_MACHINE = re.compile(
    r"RE(GC|EC|GFM|PC)\w*|WT[34][GE]\w*|PV[GED]\w*|DER_?A\w*|GEWTG\w*|CSVGN\d|CSTAT\w*|CSTCNT"
    r"|SVSMO\w*|ABBSVC\d|CBES\w*|CDSMS\d|CSMEST"
)

GOVERNORS = re.compile(
    r"\w*GOV\w*|GAST\w*|IEEEG\d\w*|IEESGO\w*|WSIEG\d\w*|WSHY\w+|WPIDHY\w*|URGS3T|URCSCT|HYG3\w*"
    r"|CRCMGV|IVOGO|TURCZT|TWDM\dT|H6E\w*|PWTBD\w+|SGT\w+|SITGT\w+|UCBGT|UCCPSS|UHRSG"
)

# A user model states its place in the plant by a number.
USER_MODEL, USER_GOVERNOR, USER_CONVERTERS = "USRMDL", "5", ("101", "102")
