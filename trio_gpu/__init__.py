from .errors import InputWarning
from .fit import reconstruct
from .scanner import Scanner
