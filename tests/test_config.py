import pytest

from fdiv_torch.config.defaults import resolve
from fdiv_torch.config.sources import from_flags, gather, shipped, to_toml
from fdiv_torch.training import RunError

TEXT = '# café\nenv = "CartPole-v1"\nsteps = 1e5\nalpha = 1\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_as_editors_save_it(encoding, newline, tmp_path):
    path = tmp_path / "mon réglage.toml"
    path.write_text(TEXT, encoding, newline=newline)
    settings = gather(path, {})
    assert settings == {"env": "CartPole-v1", "steps": 100_000, "alpha": 1}
    assert (type(settings["steps"]), type(settings["alpha"])) == (int, float)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.toml", "alhpa = 1", "unknown key 'alhpa'; the nearest is 'alpha'"),
        ("a.toml", "[train]\nalpha = 1", r"unknown section \[train\]"),
        ("a.toml", 'alpha = "high"', "alpha = 'high': should be a valid number"),
        ("a.toml", "steps = true", "steps = True: should be a number"),
        ("a.toml", "steps = 1.5", "steps = 1.5: should be a valid integer"),
        ("a.toml", "gamma = 2", "gamma = 2: should be less than or equal to 1"),
        ("a.toml", "eta = nan", "eta = nan: should be a finite number"),
        ("a.toml", "eta = 1\nbound = 1", "eta and bound are alternatives"),
        ("a.toml", "iteration_steps = 1e9", "iteration_steps"),
        ("a.toml", "alpha: 1", "not valid TOML"),
        ("a.yaml", "alpha: 1", "configs are TOML .* not YAML"),
        ("a.toml", "# é", "line 1 is not UTF-8"),
        pytest.param("a.toml", "#" * 1_000_001, "at most 1,000,000 bytes", id="huge"),
    ],
)
def test_an_error_names_the_file_and_the_cause(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text, "latin-1")
    with pytest.raises(RunError, match=f"{name}: .*{cause}"):
        gather(tmp_path / name, {})


@pytest.mark.parametrize("name", shipped())
def test_a_resolved_config_reads_back_the_same(name, tmp_path):
    config = resolve(gather(name, {}), "fourier" if "fourier" in name else "mlp")
    (tmp_path / "config.toml").write_text(to_toml(config))
    assert resolve(gather(tmp_path / "config.toml", {}), config.model) == config


def test_either_of_eta_and_bound_displaces_the_other():
    assert resolve(gather("chain", {"bound": 0.1}), "table").eta is None
    assert resolve(gather("cartpole", {"eta": 2}), "mlp").bound is None


def test_flags():
    text = "g=9.8, name=8x8, slippery=false, rows=['SF', 'FG'] shape=(1, 2)"
    assert gather(None, from_flags({"env_kwargs": text, "hidden": "8,4", "seed": None})) == {
        "env_kwargs": {
            "g": 9.8,
            "name": "8x8",
            "slippery": False,
            "rows": ["SF", "FG"],
            "shape": {"__tuple__": [1, 2]},
        },
        "hidden": (8, 4),
    }
    with pytest.raises(RunError, match="cannot read"):
        from_flags({"env_kwargs": "rows=[1, 2"})


def test_a_table_plays_more_copies_unless_its_batches_are_set():
    copies = [resolve(given, "table").num_envs for given in ({}, {"iteration_steps": 10})]
    assert copies == [20, 8]
