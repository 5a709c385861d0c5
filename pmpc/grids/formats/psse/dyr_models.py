"""What the names of PSS/E's dynamic models stand for."""

import re

# The constants of each machine model, in their order. `windings.link` explains the names.
_ROUND = "td1 td2 tq1 tq2 h d xd xq xd1 xq1 xd2 xl s10 s12"
_SALIENT = "td1 td2 tq2 h d xd xq xd1 xd2 xl s10 s12"
_SATURATING = "td1 td2 tq1 tq2 h d xd xq xd1 xq1 xd2 xq2 xl s10 s12 kis"
MACHINES = {
    "GENCLS": "h d",
    "GENTRA": "td1 h d xd xq xd1 s10 s12 af",
    "GENSAL": _SALIENT,
    "GENSAE": _SALIENT,
    "GENROU": _ROUND,
    "GENROE": _ROUND,
    "GENTPJ1": _SATURATING,
    "GENTPJU1": _SATURATING,
}

# The last constant that each model cannot do without. A record may end after it.
LAST_NEEDED = {
    **{"GENCLS": "h", "GENTRA": "xd1", "GENTPJ1": "xq2", "GENTPJU1": "xq2"},
    **dict.fromkeys(("GENSAL", "GENSAE", "GENROU", "GENROE"), "xd2"),
    **{"TGOV1": "t3", "IEESGO": "pmax", "IEEEG1": "k1", "WSIEG1": "k1"},
    **{"HYGOV": "at", "GAST": "vmax", "GGOV1": "tc"},
}

# Converters, their controls, static compensators and storage: none has a synchronous rotor.
NO_MACHINE = re.compile(
    r"RE(GC|EC|GFM|PC)\w*|WT[34][GE]\w*|PV[GED]\w*|DER_?A\w*|GEWTG\w*|CSVGN\d|CSTAT\w*|CSTCNT"
    r"|SVSMO\w*|ABBSVC\d|CBES\w*|CDSMS\d|CSMEST"
)

# The converter models that can respond to frequency. Any that is not read is listed as skipped.
MAY_RESPOND = re.compile(r"RE(GFM|PC)\w*|DER_?A\w*|PVD\w*|CBES\w*|CDSMS\d|CSMEST")
# Relays that shed load or trip a unit on frequency, and loads that change with it.
RELAYS = re.compile(r"(LDSH|LDST|LDS3|DLSH|UVUF|LDFR|IEEL)\w*|FRQ(TPA|DCA)T?|UF[LS]\w*")
STABILIZERS = re.compile(r"PSS\w*|IEEEST|IEE2ST|ST2CUT|STAB\w+|IVOST|OSTB\w+|PTIST\d|BEPSST|WSCCST")
GOVERNORS = re.compile(
    r"\w*GOV\w*|GAST\w*|IEEEG\d\w*|IEESGO\w*|WSIEG\d\w*|WSHY\w+|WPIDHY\w*|URGS3T|URCSCT|HYG3\w*"
    r"|CRCMGV|IVOGO|TURCZT|TWDM\dT|H6E\w*|PWTBD\w+|SGT\w+|SITGT\w+|UCBGT|UCCPSS|UHRSG"
)

# The names under which the variants with a dead band came as user models.
ALIASES = {f"{name}DU": f"{name}D" for name in ("TGOV1", "GAST", "HYGOV", "IEESGO", "GGOV1")}
ALIASES |= dict.fromkeys(("IEEEG1SDU", "IEEEG1CDU"), "IEEEG1D")
# A user model states its place in the plant by a number.
USER_MODEL, USER_GOVERNOR, USER_CONVERTERS = "USRMDL", "5", ("101", "102")
