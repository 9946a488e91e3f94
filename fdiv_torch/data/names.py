"""Which columns of a log hold what, by their usual names or by the user's flags."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import pairwise

from fdiv_torch.data.log import Hints
from fdiv_torch.data.raw import Flaw, listed
from fdiv_torch.spaces.schema import Field

Roles = dict[str, list[str]]

# These may be spread over many columns, such as obs_0, obs_1, or action_x, action_y.
_STEMS = {
    "obs": ("obs", "observation", "observations", "state", "states"),
    "action": ("action", "actions", "act", "acts"),
}
_NAMES = {
    "reward": "reward rewards rew rews",
    "terminated": "terminated terminateds termination terminations terminal terminals isterminal",
    "truncated": "truncated truncateds truncation truncations timeout timeouts timelimittruncated",
    "done": "done dones isdone islast episodeterminals episodeend episodeends",
    "start": "episodestart episodestarts isfirst",
    "episode": "episode episodes episodeid episodeids episodeindex episodeidx episodenumber ep "
    "epid epsid trajectory trajectoryid traj trajid",
    "copy": "env envid envindex envidx worker workerid",
    "step": "step stepid stepindex timestep timesteps t",
    "time": "time timestamp",
}
_FLAGS = {"obs": "--obs-columns", "action": "--action-columns"}
_REQUIRED = "obs", "action", "reward"
_SHARED = "episode", "time", "propensity", "weight", "unit"  # Their column may be observed as well.
_FLAGS |= {role: f"--{role}-column" for role in ("reward", *_SHARED)}
_NEXT = ("next", "new")


def assign(names: Sequence[str], hints: Hints) -> Roles:
    """The names that hold each role, in order. Roles that the log lacks are left out."""
    if hints.one_step and hints.episode_column:
        raise Flaw("--one-step and --episode-column are alternatives: give one")
    single = {role: getattr(hints, f"{role}_column") for role in ("reward", *_SHARED)}
    given = {"obs": hints.obs_columns, "action": hints.action_columns}
    given |= {role: (name,) if name else () for role, name in single.items()}
    patterns = [name for name in hints.obs_columns if _is_pattern(name, names)]
    given["obs"] = tuple(name for name in hints.obs_columns if name not in patterns)
    roles = {role: [n for x in given[role] for n in _named(x, names, role)] for role in given}
    taken = [name for chosen in roles.values() for name in chosen]
    free = [name for name in names if taken.count(name) == roles["unit"].count(name)]
    for role in ["action"] if patterns else _STEMS:
        roles[role] = roles[role] or _family(role, [n for n in free if n not in roles["unit"]])
    for role, usual in _NAMES.items():
        displaced = hints.one_step or (role == "step" and hints.time_column)
        if not roles.get(role) and (role == "reward" or not displaced):
            roles[role] = [name for name in free if "".join(_words(name)) in usual.split()]
            if len(roles[role]) > 1:
                raise _ambiguous(role, roles[role])
    if patterns:
        roles["obs"] = _matching(hints, names, roles)
    for role, fields in hints.fields.items():  # The order of a policy's columns counts.
        found = [find(field.name, roles[role]) for field in fields]
        if {*map(len, found)} == {1} and (patterns or len(found) == len(roles[role])):
            roles[role] = [name for (name,) in found]
    for role in _REQUIRED:
        if not roles[role]:
            raise Flaw(f"no {role} column is among {listed(names, 20)}; give {_FLAGS[role]}")
    if hints.one_step:
        roles["time"] = []
    else:
        roles["next_obs"] = _successors(roles["obs"], free, bool(hints.obs_columns))
    shared = [name for role in _SHARED[:-1] for name in roles[role] if name not in roles["obs"]]
    used = shared + [name for role in roles if role not in _SHARED for name in roles[role]]
    for name in used:
        if used.count(name) > 1 or names.count(name) > 1:
            raise Flaw(f"column {name!r} is there twice, or is named twice")
    return {role: chosen for role, chosen in roles.items() if chosen}


def categorical(roles: Roles, hints: Hints) -> list[str]:
    """The columns that the user calls categorical, as the log spells them."""
    usable = roles["obs"] + roles["action"]
    return [n for name in hints.categorical_columns for n in _named(name, usable, "categorical")]


def known_fields(roles: Roles, hints: Hints) -> dict[str, Field]:
    """The fields of an earlier log, by their order or else under the names that they have here."""
    known: dict[str, Field] = {}
    for role, fields in hints.fields.items():
        if len(fields) == len(roles[role]):
            known |= dict(zip(roles[role], fields, strict=True))
        else:
            known |= {name: field for field in fields for name in find(field.name, roles[role])}
    return known


def find(wanted: str, names: Sequence[str]) -> list[str]:
    """The name itself, or else those that differ only in case and punctuation."""
    found = [name for name in names if name == wanted]
    return found or [name for name in names if _words(name) == _words(wanted)]


def remarks(names: Sequence[str], roles: Roles) -> list[str]:
    """Lines that say which columns were used."""
    used = {name for chosen in roles.values() for name in chosen}
    unused = [name for name in names if name and name not in used]
    found = (f"{role} from {listed(chosen, 6)}" for role, chosen in roles.items())
    lines = [f"Read {'; '.join(found)}."]
    return [*lines, f"Not used: {listed(unused, 20)}."] if unused else lines


def is_header(cells: Sequence[str], hints: Hints) -> bool:
    """Whether a line of a table has a name for the reward among its cells."""
    usual = "".join(_words(hints.reward_column)) or _NAMES["reward"]
    return len(cells) > 2 and any("".join(_words(cell)) in usual.split() for cell in cells)


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold()
    return re.findall(r"next|[^\W\d_]+|\d+", spaced)


def _is_pattern(wanted: str, names: Sequence[str]) -> bool:
    return "*" in wanted and wanted not in names


def _named(wanted: str, names: Sequence[str], role: str) -> list[str]:
    """One column, or all that fit a pattern such as user_*."""
    found, flag = find(wanted, names), _FLAGS.get(role, "--categorical-columns")
    if pattern := _is_pattern(wanted, names):
        shape = wanted.casefold().replace("[", "[[]")
        found = [name for name in names if name and fnmatchcase(name.casefold(), shape)]
    if len(found) > 1 and not (pattern and flag.endswith("columns")):
        raise Flaw(f"{flag} {wanted!r} fits each of the columns {listed(found)}")
    if not found:
        raise Flaw(f"{flag} names {wanted!r}, which is not among {listed(names, 20)}")
    return found


def _matching(hints: Hints, names: Sequence[str], roles: Roles) -> list[str]:
    """The observed columns. A pattern passes over successors, and columns with another role."""
    taken = {name for chosen in roles.values() for name in chosen}
    now = {_meaning(name) for name in names if not _is_next(name)}
    free = [n for n in names if n not in taken and not (_is_next(n) and _meaning(n) in now)]
    found = (_named(x, free if _is_pattern(x, names) else names, "obs") for x in hints.obs_columns)
    return [*dict.fromkeys(name for some in found for name in some)]


def _is_next(name: str) -> bool:
    return bool(set(_words(name)) & set(_NEXT))


def _ambiguous(role: str, names: Sequence[str]) -> Flaw:
    fix = f"choose with {_FLAGS[role]}" if role in _FLAGS else "rename or remove all but one"
    return Flaw(f"the columns {listed(names)} compete for the role of {role}; {fix}")


def _family(role: str, names: Sequence[str]) -> list[str]:
    """One plain name, or numbered ones. Others count only without those: think of action_prob."""
    split = [(name, words) for name in names if (words := _words(name))]
    kin = [(n, w) for n, w in split if w[0] in _STEMS[role] and not _is_next(n)]
    numbered = [(name, words) for name, words in kin if all(map(str.isdecimal, words[1:]))]
    if len({(words[0], len(words) if numbered else 0) for _, words in numbered or kin}) > 1:
        raise _ambiguous(role, [name for name, _ in numbered or kin])
    if not numbered:
        return [name for name, _ in kin]
    ordered = sorted(([*map(int, words[1:])], name) for name, words in numbered)
    for (before, first), (after, second) in pairwise(ordered):
        if before == after:
            raise _ambiguous(role, [first, second])
        if len(after) == 1 and after[0] > before[0] + 1:
            fix = f"if none is, name them with {_FLAGS[role]}"
            raise Flaw(f"a column is missing between {first!r} and {second!r}; {fix}")
    return [name for _, name in ordered]


def _meaning(name: str) -> tuple[str, ...]:
    """The same for obs_1, next_obs_1 and state_1_next."""
    return tuple("obs" if w in _STEMS["obs"] else w for w in _words(name) if w not in _NEXT)


def _successors(obs: list[str], names: Sequence[str], chosen: bool) -> list[str]:
    later: dict[tuple[str, ...], list[str]] = {}
    for name in names:
        if _is_next(name):
            later.setdefault(_meaning(name), []).append(name)
    found = [later.pop(_meaning(name), []) for name in obs]
    for name, matches in zip(obs, found, strict=True):
        if len(matches) > 1:
            raise _ambiguous("next_obs", matches)
        if not matches and any(found):
            raise Flaw(f"column {name!r} has no next value, though others have; add next_{name}")
    for meaning, (name, *_) in later.items():
        if not chosen and meaning[:1] == ("obs",) and all(map(str.isdecimal, meaning[1:])):
            raise Flaw(f"column {name!r} follows none of {listed(obs)}")
    return [name for matches in found for name in matches]
