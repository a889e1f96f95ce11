"""The deep methods that we compare with. Each is called as `loss(labels, u)`."""

from rcdh_keras.losses.baselines.csq_loss import CSQLoss
from rcdh_keras.losses.baselines.dpsh_loss import DPSHLoss
from rcdh_keras.losses.baselines.dsrh_loss import DSRHLoss
from rcdh_keras.losses.baselines.dtsh_loss import DTSHLoss
from rcdh_keras.losses.baselines.isdh_loss import ISDHLoss

__all__ = ["CSQLoss", "DPSHLoss", "DSRHLoss", "DTSHLoss", "ISDHLoss"]
