from .models import *
from .quantities import *
from .methods import *
from .noise import *
