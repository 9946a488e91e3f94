"""Features, value functions and policy networks."""

from fdiv_torch.models.features import FourierFeatures, Normalizer, OneHot
from fdiv_torch.models.policies import GaussianPolicy, NetworkPolicy, SoftmaxPolicy, TablePolicy
from fdiv_torch.models.values import LinearValue, MLPValue

__all__ = [
    "FourierFeatures",
    "GaussianPolicy",
    "LinearValue",
    "MLPValue",
    "NetworkPolicy",
    "Normalizer",
    "OneHot",
    "SoftmaxPolicy",
    "TablePolicy",
]
