import subprocess
import sys
import tomllib

import pytest

from fdiv_torch.cli import main
from tests.test_training import untimed


def test_the_stored_config_gives_the_same_numbers_in_another_process(tmp_path, capsys):
    first, second, other = (str(tmp_path / name) for name in ("my run é", "again", "other"))
    flags = "--env Pendulum-v1 --alpha -1 --steps 1e3 --hidden 8,8 --env-kwargs g=9.5"
    main(["train", *flags.split(), "--out", first])
    assert "model mlp" in capsys.readouterr().out
    config = tmp_path / "my run é" / "config.toml"
    settings = tomllib.loads(config.read_text())
    assert [settings[key] for key in ("alpha", "steps", "env_kwargs")] == [-1, 1000, {"g": 9.5}]
    subprocess.run([sys.executable, "train.py", config, "--out", second], check=True)
    main(["train", str(config), "--seed", "1", "--out", other])
    assert untimed(first) == untimed(second) != untimed(other)
    main(["eval", first, "--episodes", "2"])
    assert "over 2 episodes" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("train", "--env"),
        ("train chian", "did you mean chain"),
        ("train --env CartPol-v1", "Did you mean: `CartPole`"),
        ("train --env Pendulum-v0", "Pendulum-v1"),
        ("train --env nowhere:Env-v0", "PYTHONPATH"),
        ("train --env LunarLander-v3", "pip install"),
        ("train --env CartPole-v1 --env-kwargs mass=2", "mass"),
        ("train chain --env-kwargs max_episode_steps='800'", "max_episode_steps"),
        ("train chain --eta -1", "eta = '-1': should be greater than 0"),
        ("train chain --resume", "resume needs out"),
        ("train cartpole --solver newton", "set model to fourier"),
        ("train cartpole --model table", "set model to mlp"),
        ("train chain --solver newton --env-kwargs states=6000", "use solver adam"),
        ("eval nowhere", "no such file"),
        ("sweep chain --seed 3", "seeds"),
        ("sweep chain --ray auto", "ray extra"),
    ],
)
def test_a_mistake_gets_one_line(command, remedy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for missing in ("Box2D", "ray"):
        monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    assert remedy in stop.value.code and "\n" not in stop.value.code


def test_help_explains_the_flags(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["train", "--help"])
    text = capsys.readouterr().out
    assert all(word in text for word in ("--alpha", "Hellinger", "--resume", "frozen_lake"))
