"""Former names of modules. A pickle names the module of each class, so these must still import."""

import sys
from importlib import import_module

MOVED = {
    "jaxbound._api.multistart": "jaxbound._search.multistart",
    "jaxbound._scale.multistart": "jaxbound._search.multistart",
    "jaxbound._migrate.check_gradient": "jaxbound._diagnose.check_gradient",
    "jaxbound._migrate.compare": "jaxbound._diagnose.compare",
}

sys.modules.update({former: import_module(present) for former, present in MOVED.items()})
