"""A prior that is quick to learn, for a first estimate of the noise and of the rank."""

from dataclasses import replace

from pdeland.inference.covariances import scaled
from pdeland.inference.evidence import Evidence
from pdeland.inference.priors.base import Learnt, Prior, free_level, typical_std
from pdeland.inference.priors.kernels import pilot
from pdeland.inference.unknowns import Unknown


class Pilot(Prior):
    """One covariance about a free level. Only its size is learnt."""

    def learn(self, unknown: Unknown, evidence: Evidence) -> Learnt:
        base = free_level(unknown, evidence).gaussian(0.0, unknown.grid.components)
        rest, covariance = evidence.beside(base), pilot(unknown.grid)
        size = rest.spectrum(rest.gram(covariance)).learnt(typical_std(unknown, evidence) ** 2)
        return Learnt(self, replace(base, covariance=scaled(size.factor, covariance)))
