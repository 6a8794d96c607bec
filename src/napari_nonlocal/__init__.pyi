from . import samples
from ._settings import setting
from ._version import __version__
from .analysis.check import check
from .errors import NoiseWarning
from .io.profiles import load_noise
from .methods import Method
from .methods.auto import Auto
from .methods.nlm import NLM
from .methods.snl import SNL
from .methods.thresholded import ThresholdedNLM
from .methods.tnl import TNL
from .noise import Gaussian, NoiseModel, PoissonGaussian, Rician, Speckle
from .pipeline.api import denoise, plan
from .pipeline.calibration import calibrate
from .pipeline.conversions import convert
from .pipeline.hot_pixels import repair_hot_pixels
from .pipeline.noise_estimate import estimate_noise
from .pipeline.recipe import Recipe
from .pipeline.segmentation import segment

__all__ = [
    "NLM",
    "SNL",
    "TNL",
    "Auto",
    "Gaussian",
    "Method",
    "NoiseModel",
    "NoiseWarning",
    "PoissonGaussian",
    "Recipe",
    "Rician",
    "Speckle",
    "ThresholdedNLM",
    "__version__",
    "calibrate",
    "check",
    "convert",
    "denoise",
    "estimate_noise",
    "load_noise",
    "plan",
    "repair_hot_pixels",
    "samples",
    "segment",
    "setting",
]
