"""The losses of the baselines. Each lies in the file of its method."""

from rcdh_keras.methods.csq import CSQLoss
from rcdh_keras.methods.dpsh import DPSHLoss
from rcdh_keras.methods.dsph import DSPHLoss
from rcdh_keras.methods.dsrh import DSRHLoss
from rcdh_keras.methods.dtsh import DTSHLoss
from rcdh_keras.methods.hyp2 import HyP2Loss
from rcdh_keras.methods.isdh import ISDHLoss
from rcdh_keras.methods.mdsh import MDSHLoss
from rcdh_keras.methods.orthohash import OrthoHashLoss

__all__ = [
    "CSQLoss",
    "DPSHLoss",
    "DSPHLoss",
    "DSRHLoss",
    "DTSHLoss",
    "HyP2Loss",
    "ISDHLoss",
    "MDSHLoss",
    "OrthoHashLoss",
]
