import math

import pytest
import torch
from torch.testing import assert_close

from fdiv_torch import AlphaDivergence, JensenShannon

ALPHAS = [-10, -1, 0, 0.3, 0.5, 1, 1.5, 2, 3, 10]
DIVERGENCES = [*map(AlphaDivergence, ALPHAS), JensenShannon()]
X = torch.linspace(0.4, 2.5, 22, dtype=torch.float64)


@pytest.mark.parametrize("div", DIVERGENCES, ids=repr)
def test_fenchel_equality_and_inverse(div):
    y = div.f_prime(X)
    assert_close(div.f(X) + div.conjugate(y), X * y)
    assert_close(div.conjugate_prime(y), X)


@pytest.mark.parametrize("div", DIVERGENCES, ids=repr)
def test_derivatives_match_autograd(div):
    x, y = X.clone().requires_grad_(), div.f_prime(X).requires_grad_()
    assert_close(torch.autograd.grad(div.f(x).sum(), x)[0], div.f_prime(X))
    assert_close(torch.autograd.grad(div.f_prime(x).sum(), x)[0], div.f_second(X))
    assert_close(torch.autograd.grad(div.conjugate(y).sum(), y)[0], X)


@pytest.mark.parametrize(
    ("alpha", "f"),
    [
        (1, X * X.log() - X + 1),
        (0, -X.log() + X - 1),
        (2, (X - 1) ** 2 / 2),
        (-1, (X - 1) ** 2 / (2 * X)),
        (0.5, 2 * (X.sqrt() - 1) ** 2),
    ],
)
def test_table_1(alpha, f):
    assert_close(AlphaDivergence(alpha).f(X), f)


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("offset", [-1e-9, 1e-12, 1e-7])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_continuous_through_0_and_1(alpha, offset, dtype):
    at, near, x = AlphaDivergence(alpha), AlphaDivergence(alpha + offset), X.to(dtype)
    for name, argument in {
        "f": x,
        "f_prime": x,
        "conjugate": x - 2,
        "conjugate_prime": x - 2,
    }.items():
        assert_close(getattr(near, name)(argument), getattr(at, name)(argument), atol=2e-6, rtol=0)


def test_outside_the_domain():
    assert AlphaDivergence(0.5).conjugate(torch.tensor(3.0)) == math.inf
    assert AlphaDivergence(-1).conjugate(torch.tensor(3.0)) == math.inf
    y = torch.tensor([-3.0, -0.5], requires_grad=True)
    value = AlphaDivergence(3).conjugate(y)
    assert_close(value, torch.full((2,), -1 / 3))
    assert torch.autograd.grad(value.sum(), y)[0].tolist() == [0, 0]


def test_divergence_between_distributions():
    p, q = torch.tensor([0.5, 0.5, 0.0]), torch.tensor([0.25, 0.25, 0.5])
    assert_close(AlphaDivergence(1)(p, q), torch.tensor(math.log(2)))
    assert AlphaDivergence(0)(p, q) == AlphaDivergence(1)(q, p) == math.inf
    assert JensenShannon()(p, p) == 0


def test_bad_input():
    with pytest.raises(ValueError, match="alpha"):
        AlphaDivergence(math.nan)
    with pytest.raises(ValueError, match="last axis"):
        AlphaDivergence(1)(torch.ones(3), torch.ones(3, 1))
