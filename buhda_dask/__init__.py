from ._detect import detect
from ._simulate import simulate
