"""Any filter's predictor can feed any other filter."""

import numpy as np
import pytest

import jaxtransfer as jt
from tests.oracles.cases import FILTERS, STEPS, assert_matches, random_case, slow

PAIRS = [("StudentVB", "Kalman"), ("ScaleMixture", "Kalman"), ("Particle", "Kalman"), ("Kalman", "StudentVB")]
PAIRS += [("Kalman", "ScaleMixture"), ("Kalman", "Particle"), ("Particle", "StudentVB"), slow("Particle", "Particle")]


@pytest.mark.parametrize(("sender", "receiver"), PAIRS)
def test_a_precise_source_of_another_family_helps(sender, receiver):
    base = random_case().but(A=np.eye(3), C=np.eye(2, 3), Q=0.01 * np.eye(3), R=4 * np.eye(2), P0=np.eye(3))
    base = base.but(zs=np.full((STEPS, 2), np.nan))
    precise, errors = base.but(R=0.05 * np.eye(2)), []
    for seed in range(8):
        data = jt.simulate(base.model(), STEPS, key=seed, sources=[precise.model()])
        predictor = precise.but(z=data.sources[0]).run(sender).predictor
        helped = jt.run(FILTERS[receiver], base.model_for(receiver), data.observations, source=predictor, key=0)
        alone = base.but(z=data.observations).run(receiver)
        errors.append([jt.metrics.mnse(r.mean, data.states, components=[0, 1]) for r in (helped, alone)])
    helped, alone = np.mean(errors, 0)
    assert helped < 0.6 * alone


def test_other_laws_enter_a_gaussian_filter_through_their_moments():
    case = random_case(1).with_gaps()
    widths = np.sqrt(np.diagonal(case.Rs, 0, 1, 2))
    samples = case.zs[:, None] + np.random.default_rng(0).normal(size=(STEPS, 7, 2))
    for law, mean, cov in [
        (jt.StudentT(case.Rs, dof=5, mean=case.zs), case.zs, case.Rs * 5 / 3),
        (jt.StudentT(case.Rs, dof=np.inf, mean=case.zs), case.zs, case.Rs),
        (jt.Uniform(widths, mean=case.zs), case.zs, widths**2 / 3),
        (jt.Empirical(samples), samples.mean(1), np.stack([np.cov(s.T, bias=True) for s in samples])),
    ]:
        assert_matches(
            jt.run(FILTERS["Kalman"], case.model(), case.z, source=law), case.but(zs=mean, Rs=cov).run("Kalman")
        )
