"""Bad input is refused with a message that names the argument, what was expected and what came."""

import jax
import numpy as np
import pytest

import jaxtransfer as jt
from tests.oracles.cases import FILTERS, RUNS, STEPS, each_filter, random_case, with_rule

CASE, BATCH = random_case(), random_case(runs=RUNS)


def spoilt(array, value):
    array = array.copy()
    array[(1,) * array.ndim] = value
    return array


BAD_CASES = {
    "wide observations": (
        CASE.but(z=np.ones((STEPS, 3))),
        r"observations must have shape \(\.\.\., steps, 2\).*\(12, 3\)",
    ),
    "narrow observations": (CASE.but(z=np.ones((STEPS, 1))), r"observations must have shape.*\(12, 1\)"),
    "flat observations": (CASE.but(z=np.ones(2)), r"observations must have shape.*got \(2,\)"),
    "no observations": (CASE.but(z=np.ones((0, 2))), r"observations.*no empty axis"),
    "ragged observations": (CASE.but(z=[[1, 2], [3]]), "observations must be a rectangular array"),
    "text": (CASE.but(z=[["a", "b"]]), "observations must be .* real numbers"),
    "complex": (CASE.but(z=CASE.z * 1j), "observations must be .* real numbers"),
    "infinite observation": (CASE.but(z=spoilt(CASE.z, np.inf)), r"observations must be finite.*inf at \(1, 1\)"),
    "infinite source": (CASE.but(zs=spoilt(CASE.zs, -np.inf)), r"mean .* must be finite.*-inf at \(1, 1\)"),
    "short source": (CASE.but(zs=CASE.zs[1:], Rs=1.0), r"^source\.mean must have shape .*12 steps.*got \(11, 2\)"),
    "source of one step": (CASE.but(zs=CASE.zs[:1], Rs=1.0), r"source.* must have shape .*got \(1, 2\)"),
    "batched source of one step": (BATCH.but(zs=BATCH.zs[:, :1], Rs=1.0), r"source.* must have shape .*\(4, 1, 2\)"),
    "source without steps": (CASE.but(zs=CASE.zs[0], Rs=1.0), r"mean of source must have shape.*got \(2,\)"),
    "narrow source": (CASE.but(zs=CASE.zs[:, :1], Rs=1.0), r"mean of source must have shape.*got \(12, 1\)"),
    "source with other runs": (BATCH.but(zs=BATCH.zs[:1]), r"source\.mean must have shape.*got \(1, 12, 2\)"),
    "short matrices": (CASE.but(A=np.stack([CASE.A] * 5)), r"^model\.A must have shape .*got \(5, 3, 3\)"),
    "one matrix per run": (BATCH.but(A=np.stack([CASE.A] * RUNS)), r"model\.A must have shape .*\(4, 1, 3, 3\)"),
    "prior over time": (CASE.but(m0=np.zeros((STEPS, 3))), r"model\.prior\.mean must have shape \(3,\)"),
    "A not square": (CASE.but(A=np.ones((3, 2))), r"A must be square.*\(3, 2\)"),
    "NaN in A": (CASE.but(A=spoilt(CASE.A, np.nan)), "A must be finite, got nan"),
    "C transposed": (CASE.but(C=CASE.C.T), r"C must have shape.*got \(3, 2\)"),
    "Q too small": (CASE.but(Q=np.eye(1)), r"process must have a covariance of shape.*got \(1, 1\)"),
    "NaN in R": (CASE.but(R=spoilt(CASE.R, np.nan)), r"sensor\.\w+ must be finite"),
    "asymmetric": (CASE.but(R=[[1e-12, 5e-13], [0, 1e-12]]), r"must be symmetric, got 5e-13 at \(0, 1\)"),
    "indefinite": (CASE.but(R=[[1e-12, 2e-12], [2e-12, 1e-12]]), "semi-definite, got the eigenvalue -1e-12"),
    "negative variance": (CASE.but(Q=[1, -2, 1]), "semi-definite, got the variance -2"),
    "indefinite source": (CASE.but(Rs=spoilt(CASE.Rs, -1)), "semi-definite, got the variance -1"),
    "singular sensor": (CASE.but(R=np.ones((2, 2))), "sensor noise.* must be positive definite"),
    "inputs without B": (CASE.but(u=np.ones(STEPS)), "inputs were given, but the model has no B"),
    "B without inputs": (CASE.but(B=np.ones(3)), r"inputs of shape \(steps, 1\) are needed"),
    "short inputs": (CASE.but(B=np.ones(3), u=np.ones(5)), r"^inputs must have shape.*got \(5, 1\)"),
    "NaN in inputs": (CASE.but(B=np.ones(3), u=np.full(STEPS, np.nan)), "inputs must be finite"),
}


@each_filter()
@pytest.mark.parametrize("fault", BAD_CASES)
def test_bad_model_or_data(name, fault):
    case, message = BAD_CASES[fault]
    with pytest.raises(ValueError, match=message):
        case.run(name)


@each_filter()
def test_shapes_are_checked_under_jit(name):
    with pytest.raises(ValueError, match="observations must have shape"):
        jax.jit(lambda z: CASE.but(z=z).run(name))(np.ones((STEPS, 1)))


@each_filter()
def test_a_rule_and_its_source_must_agree(name):
    def run(rule, source):
        jt.run(with_rule(FILTERS[name], rule), CASE.model(), CASE.z, source=source, key=0)

    fusion = jt.Fusion(jt.Gaussian(1))
    for rule, source, message in [
        (jt.Robust(), None, "source is needed"),
        (None, CASE.source, "no rule for it"),
        (jt.Robust(), CASE.zs, "source must be a predictor.*got ndarray"),
        (jt.Robust(), jt.Gaussian(1), "without a mean"),
        (jt.Robust(), jt.Result(predictor=CASE.source), r"result\.predictor.*got Result"),
        (jt.Robust(), jt.Source(CASE.source, C=np.ones((2, 2))), "C of source must have shape"),
        (jt.Robust(), jt.StudentT(1, dof=2, mean=CASE.zs), "dof above 2"),
        (jt.Robust(), [CASE.source, jt.Gaussian(CASE.Rs[1:], mean=CASE.zs)], r"^source\.1\.cov must have shape"),
        (jt.Robust(), [jt.Gaussian(CASE.Rs[1:], mean=CASE.zs), CASE.source], r"^source\.0\.cov must have shape"),
        ((jt.Robust(), jt.Static()), [CASE.source], "each of the 2 rules, got 1"),
        (fusion, CASE.source, "Fusion takes raw observations"),
        (fusion, spoilt(CASE.zs, np.inf), "^source must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(rule, source)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jt.Robust(alpha=-1), "alpha must be finite and non-negative, got -1"),
        (lambda: jt.Robust(beta=np.nan), "beta must be .* got nan"),
        (lambda: jt.Robust(alpha=[1, 2]), "alpha must be a single number"),
        (lambda: jt.Robust().replace(beta=-2), "beta must be"),
        (lambda: jt.Fusion(0.01), "sensor of Fusion must be the source's noise law"),
        (lambda: jt.Fusion(jt.Gaussian(np.nan)), "cov of Fusion's sensor must be finite"),
        (lambda: jt.simulate(CASE.model(), 1, key=2**70), "integer seed below"),
        (lambda: jt.Kalman(iterations=0), "iterations must be an integer of at least 1, got 0"),
        (lambda: jt.StudentVB(iterations=2.5), "iterations must be an integer"),
        (lambda: jt.Kalman(message="curent"), "Did you mean 'current'"),
        (lambda: jt.Kalman(linearisation="ukf"), "extended, unscented, cubature"),
        (lambda: jt.Kalman(transfer=jt.Robust), "Kalman takes Gaussian noise with Static, Informal, Robust"),
        (lambda: jt.StudentVB(transfer=jt.CovarianceIntersection()), "cannot be CovarianceIntersection.*Kalman takes"),
        (lambda: jt.Particle(threshold=2), "threshold must be between 0 and 1"),
        (lambda: jt.Particle(resampling="best"), "systematic, multinomial"),
        (lambda: jt.run(jt.Kalman, CASE.model(), CASE.z), r"filter must be a filter such as Kalman\(\)"),
        (lambda: jt.run(jt.Kalman(), jt.models.random_walk(), CASE.z), "model must be a Model.*got Motion"),
        (lambda: jt.run(jt.Kalman(), CASE.model((4, 4)), CASE.z), "cannot take a StudentT process.*StudentVB takes"),
        (lambda: jt.run(jt.Particle(), CASE.model(), CASE.z), "key is needed"),
        (lambda: jt.run(jt.Particle(), CASE.model(), CASE.z, key=0.5), "key must be"),
        (lambda: CASE.model().replace(sensor=CASE.R), "sensor must be a Gaussian, StudentT or Uniform, got ndarray"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@each_filter()
def test_a_live_step_is_checked_like_a_run(name):
    filter, model = FILTERS[name], CASE.model()
    state, z = filter.init(model, key=0), CASE.z[0]
    for arguments, message in [
        ((model, state, np.ones(3)), r"observation must have shape \(\.\.\., 2\), got \(3,\)"),
        ((model, state, CASE.z), "must be for one run and one step"),
        ((model, state, [np.inf, 0]), "observation must be finite"),
        ((CASE.but(A=np.stack([CASE.A] * 2)).model(), state, z), r"model\.A must be for one run and one step"),
        ((CASE.but(R=np.ones((2, 2))).model(), state, z), "must be positive definite"),
        ((model, None, z), "state must come from init or step"),
        ((random_case(0, 1, 2).model(), state, z), "state must come from init or step"),
        ((model, (state, state), z), "state must come from init or step"),
    ]:
        with pytest.raises(ValueError, match=message):
            filter.step(*arguments)


def test_values_are_immutable():
    for value, name in ((jt.Robust(), "alpha"), (CASE.model(), "A"), (jt.Result(mean=0), "mean")):
        with pytest.raises(AttributeError):
            setattr(value, name, 1)
