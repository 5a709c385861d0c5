"""Model predictive control of transient frequency in power networks.

`__init__.pyi` lists the public API, and docs/api.md describes it. Each name is imported at its
first use, so that the command line answers at once.
"""

from pkgutil import extend_path

import lazy_loader

# Started in a checkout, Python finds this folder first, but pmpc.models and pmpc.cases are only
# in the installed copy.
__path__ = extend_path(__path__, __name__)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
