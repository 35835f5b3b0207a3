"""The run folder that `train` and `plan` write. It holds JSON, TOML, CSV and safetensors, never pickles."""

import csv
import dataclasses
import hashlib
import json
import os
import platform
import warnings
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchedu.economics.blocks import Blocks
from torchedu.errors import DataWarning, InputError
from torchedu.formulas.formula import Formula
from torchedu.policies.base import OwnPolicy, PolicyModule
from torchedu.policies.features import features_for
from torchedu.policies.formula import FormulaPolicy
from torchedu.policies.networks import ARCHITECTURES, Schedule, SharedPolicy, width_of
from torchedu.policies.settings import PlanSettings, PPOSettings
from torchedu.policies.storage import folders
from torchedu.policies.storage.folders import CHECKPOINT, DRAFT, FORMULA, MANIFEST, METRICS, SCENARIO, WEIGHTS
from torchedu.scenario.loading import load_scenario, save_scenario, scenario_toml
from torchedu.scenario.schema import Scenario
from torchedu.simulation.actions import require_known
from torchedu.simulation.model import Model
from torchedu.support.files import write_atomically, write_records
from torchedu.support.randomness import seeded
from torchedu.tasks.definitions import Task, get_task
from torchedu.version import VERSION

FORMAT_VERSION = 6
# The settings that PPO had no choice of in some earlier format.
_UNRECORDED = {"simulator": "sampled", "school_rewards": False, "memory": False, "group_size": 1, "width": 32}
_BY_DEVICE = "steps", "num_envs", "minibatch_size", "width"  # whose defaults differ on a GPU
# Keys that may differ when a run is resumed, as releases have stored different values for them.
# PPO reads only the last, and only in an anchored region.
_UNREAD = (
    *(f"region.{key}" for key in ("table", "currency", "unscored", "excluded")),
    "households.capitalisation",
)


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("torch", "torchrl", "tensordict", "numpy")}
    return {"python": platform.python_version(), "torchedu": VERSION, **packages}


@dataclasses.dataclass
class Run:
    """A folder that `train` or `plan` wrote. `Run.open` reads one, and runs none of its contents as code.

    Attributes:
        folder: where it is. `load_policy` and `evaluate` take this path.
        manifest: run.json: the method, its settings, package versions, checksums, and the names of any
            `Blocks` that the policy needs.
        network: the user's own, in the process that trained it. The folder holds its weights alone.
    """

    folder: Path
    manifest: dict[str, Any]
    network: nn.Module | None = dataclasses.field(default=None, compare=False, repr=False)

    @classmethod
    def create(
        cls,
        folder: str | os.PathLike[str],
        scenario: Scenario,
        settings: PPOSettings | PlanSettings,
        overwrite: bool = False,
        blocks: Blocks | None = None,
        task: Task | None = None,
    ) -> Self:
        """Start a run. Under `overwrite` it is a draft in a subfolder, until `finish` moves it into place."""
        folder = Path(folder)
        if folder.is_file():
            raise InputError(f"{folder} is a file; a run needs a folder.")
        folders.complete_replacement(folder)
        if (folder / MANIFEST).exists():
            if not overwrite:
                resume = "--resume to continue it, " if isinstance(settings, PPOSettings) else ""
                raise InputError(
                    f"{folder} already holds a run. Use {resume}--overwrite to replace it, or another folder."
                )
            folder = folders.new_draft(folder)
        elif folder.is_dir() and any(not entry.name.startswith(".") for entry in folder.iterdir()):
            raise InputError(f"{folder} holds files that are not a run. Use a new or empty folder.")
        manifest = {
            "format_version": FORMAT_VERSION,
            "method": "ppo" if isinstance(settings, PPOSettings) else settings.mode,
            "settings": dataclasses.asdict(settings),
            "blocks": (blocks or Blocks()).names(),
            **({} if task is None else {"task": task.name}),
            "versions": versions(),
            "scenario_sha256": _text_digest(scenario_toml(scenario).encode()),
            "finished": False,
        }
        run = cls(folder, manifest)
        run._write_manifest()
        save_scenario(scenario, folder / SCENARIO)
        return run

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> Self:
        """Read a run, in any format that has been released.

        Args:
            folder: what `train` or `plan` wrote.

        Returns:
            The run.

        Raises:
            InputError: if the folder holds no run, a damaged one, or one from a later release.
        """
        path = folders.current_run(Path(folder)) / MANIFEST
        if not path.is_file():
            raise InputError(f"{folder} is not a run folder: it has no {MANIFEST}.")
        try:
            manifest = json.loads(path.read_bytes())
            version = manifest["format_version"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error!r}).") from None
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} has format_version {version!r}; this torchedu reads 1 to {FORMAT_VERSION}."
            )
        for key, kind in {
            "method": str,
            "settings": dict,
            "finished": bool,
            "blocks": dict,
            "instruments": list,
        }.items():
            if not isinstance({"blocks": {}, "instruments": [], **manifest}.get(key), kind):
                raise InputError(f"{path} is damaged: '{key}' is missing or of the wrong type.")
        return cls(path.parent, manifest)

    @classmethod
    def latest(cls, folder: str | os.PathLike[str]) -> Self | None:
        """The run that was last started in `folder`, which may be a draft; None if there is none."""
        places = (Path(folder) / DRAFT, Path(folder))
        return next((cls.open(place) for place in places if (place / MANIFEST).exists()), None)

    @classmethod
    def resume(
        cls,
        folder: str | os.PathLike[str],
        scenario: Scenario,
        settings: PPOSettings,
        blocks: Blocks | None = None,
        task: Task | None = None,
    ) -> Self:
        """Reopen a run with the same scenario and settings, or start one if nothing was saved yet."""
        folders.complete_replacement(Path(folder))
        run = cls.latest(folder)
        if run is None or (not run.finished and not (run.folder / SCENARIO).exists()):
            return cls.create(folder, scenario, settings, run is not None, blocks, task)
        if run.task != (task and task.name):
            raise InputError(f"Cannot resume {folder}: it was started on {run.task or 'a scenario'}.")
        saved = {"settings": run._ppo_settings(scenario), "blocks": run.blocks}
        saved |= run.scenario().model_dump()
        given = {"settings": dataclasses.asdict(settings), "blocks": (blocks or Blocks()).names()}
        for section, values in (given | scenario.model_dump()).items():
            earlier, values = saved.get(section, {}), values
            for key in {**values, **earlier}:
                is_idle = f"{section}.{key}" in _UNREAD and not (
                    scenario.anchored and key == "capitalisation"
                )
                before, value = earlier.get(key), values.get(key)
                is_smaller = key == "num_envs" and (value or 0) < (
                    before or 0
                )  # as after running out of memory
                if before != value and not (is_idle or is_smaller):
                    raise InputError(
                        f"Cannot resume {folder}: it was started with {section}.{key} = {before!s:.60}, "
                        f"not {value!s:.60}. Repeat the original command with --resume."
                    )
        if run.finished:
            run.leave_draft()
        return run

    def _ppo_settings(self, scenario: Scenario) -> dict[str, Any]:
        return _UNRECORDED | {"discount": scenario.government.discount} | self.manifest["settings"]

    def with_its_defaults(self, settings: PPOSettings, scenario: Scenario) -> PPOSettings:
        """`settings`, for resuming this run. It keeps the defaults of its own release and device."""
        if self.manifest["method"] != "ppo":
            return settings
        recorded, defaults = self._ppo_settings(scenario), vars(PPOSettings())
        names = _BY_DEVICE if self.manifest["format_version"] == FORMAT_VERSION else defaults
        kept = {
            key: x for key, x in recorded.items() if key in names and vars(settings)[key] == defaults[key]
        }
        return dataclasses.replace(settings, **kept)

    @property
    def finished(self) -> bool:
        """Whether the policy has been saved."""
        return self.manifest["finished"]

    @property
    def blocks(self) -> dict[str, str]:
        """The name of the user's function for each block that the run replaced."""
        return self.manifest.get("blocks", {})

    @property
    def task(self) -> str | None:
        """The name of the RL task that the run was made on, if any."""
        return self.manifest.get("task")

    def scenario(self) -> Scenario:
        """The scenario that the run was made on."""
        path = self.folder / SCENARIO
        # A file cut short would otherwise load, with defaults in place of what it lost.
        if not path.is_file() or _text_digest(path.read_bytes()) != self.manifest.get("scenario_sha256"):
            raise InputError(
                f"{path} is missing, damaged or edited. To vary a scenario, copy it or use --set."
            )
        return load_scenario(path)

    def replace_scenario(self, scenario: Scenario) -> None:
        """For a run that has not finished."""
        self.manifest["scenario_sha256"] = _text_digest(scenario_toml(scenario).encode())
        save_scenario(scenario, self.folder / SCENARIO)

    def read_metrics(self) -> list[dict[str, float]]:
        """The log, a record for each iteration."""
        path = self.folder / METRICS
        try:
            lines = path.read_text("utf-8-sig").splitlines() if path.exists() else []
            return [{key: float(cell) for key, cell in row.items() if cell} for row in csv.DictReader(lines)]
        except (ValueError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}).") from None

    def write_metrics(self, records: list[dict[str, float]]) -> None:
        write_records(self.folder / METRICS, records)

    def save_checkpoint(self, tensors: Mapping[str, Tensor]) -> None:
        write_atomically(self.folder / CHECKPOINT, _serialise(tensors))

    def load_checkpoint(self) -> dict[str, Tensor] | None:
        return self._load_tensors(CHECKPOINT) if (self.folder / CHECKPOINT).exists() else None

    def finish(self, policy: nn.Module, **facts: Any) -> None:
        """Save the policy and, if this run is to replace another, put it in that one's place."""
        self.save_policy(policy, facts)
        self.leave_draft()

    def leave_draft(self) -> None:
        """The second half of `finish`. Until this, the run that is being replaced is still the folder's."""
        if self.folder.name == DRAFT:
            folders.adopt_draft(self.folder.parent)
            self.folder = self.folder.parent

    def save_policy(self, policy: nn.Module, facts: dict[str, Any]) -> None:
        """The first half of `finish`. The manifest is written last, so a finished run is always whole."""
        if isinstance(policy, FormulaPolicy):
            policy.formula.save(self.folder / FORMULA)
            facts |= {"architecture": "formula", "formula": policy.formula.model_dump(exclude_none=True)}
        else:
            data = _serialise(policy.state_dict())
            write_atomically(self.folder / WEIGHTS, data)
            architecture = next(
                (name for name, kind in ARCHITECTURES.items() if isinstance(policy, kind)), "own"
            )
            facts |= {"architecture": architecture, "sha256": hashlib.sha256(data).hexdigest()}
            if isinstance(policy, SharedPolicy):
                facts["features"] = policy.features.kind
            if architecture in ("shared", "schedule") and policy.instrument_names:
                facts["instruments"] = list(policy.instrument_names)  # type: ignore[arg-type]
        self.manifest |= {"finished": True, **facts}
        self._write_manifest()
        (self.folder / CHECKPOINT).unlink(missing_ok=True)

    def policy(self, model: Model, network: nn.Module | None = None) -> PolicyModule:
        """The saved policy, for a scenario that may differ from the one that it was made on.

        Args:
            model: where it is to act.
            network: for a run of your own network, one of the same design. It is given the run's weights.

        Returns:
            A module from an observation to budget shares [B, K].

        Raises:
            InputError: if the run has not finished, or does not fit the model.
        """
        if not self.finished:
            command = (
                "Continue it with --resume"
                if self.manifest["method"] == "ppo"
                else "Plan again with --overwrite"
            )
            raise InputError(f"The run in {self.folder} did not finish. {command}.")
        task = None if self.task is None else get_task(self.task)
        model = model.without_task() if task is None else model
        self._require_blocks(model.blocks.names())
        architecture, saved = str(self.manifest.get("architecture")), self.scenario()
        if architecture == "formula":
            return FormulaPolicy(Formula.load(self.folder / FORMULA), model).requires_grad_(False)
        if (played := list(self.manifest.get("instruments", ()))) not in ([], list(model.instrument_names)):
            raise InputError(
                f"The policy in {self.folder} plays the instruments {played}, and this scenario has "
                f"{list(model.instrument_names)}. Start from the run's own, which is in {SCENARIO} there."
            )
        weights = self._load_tensors(WEIGHTS, str(self.manifest.get("sha256")))
        network = self.network if network is None else network
        if architecture == "own" and (network is not None or "as_shared" not in self.manifest):
            own = self._own_network(network, weights)
            return OwnPolicy(own, model, require_known(str(self.manifest.get("action"))), task)
        with seeded(0, model.device):
            if architecture in ("shared", "own"):
                kind, memory = (
                    self.manifest.get("features", "school"),
                    self.manifest["settings"].get("memory"),
                )
                features = features_for(model, str(kind), task, bool(memory), bool(played))
                policy: PolicyModule = SharedPolicy(model, features, width_of(weights.values()))
            else:
                policy = self._for_one_region(architecture, saved, model)
        try:
            if architecture == "own":
                weights = {ours: weights[theirs] for ours, theirs in self.manifest["as_shared"].items()}
            policy.load_state_dict(weights)
        except (RuntimeError, KeyError, AttributeError, TypeError):
            raise InputError(
                f"{self.folder / WEIGHTS} is damaged: its tensors do not fit the policy."
            ) from None
        return policy.to(model.device, model.dtype).requires_grad_(False)

    def _for_one_region(self, architecture: str, saved: Scenario, model: Model) -> PolicyModule:
        """An untrained policy of a kind that has weights for each school."""
        if architecture not in ARCHITECTURES:
            raise InputError(f"{self.folder / MANIFEST} is damaged: it names no known architecture.")
        sizes = {"schools": (saved.num_schools, model.num_schools)}
        if architecture == "paper":
            sizes["communities"] = saved.num_communities, model.num_communities
        if architecture == "schedule":
            sizes["years"] = saved.simulation.horizon, model.horizon
        for what, (before, now) in sizes.items():
            if before != now:
                raise InputError(
                    f"The policy in {self.folder} is for {before} {what}, but this scenario has {now}."
                )
        names, wanted = saved.region.school_names, model.scenario.region.school_names
        if names != wanted and set(names) == set(wanted):
            raise InputError(f"The policy in {self.folder} lists the same schools in another order.")
        plays = bool(self.manifest.get("instruments"))
        return Schedule(model, plays) if architecture == "schedule" else ARCHITECTURES[architecture](model)

    def _own_network(self, network: nn.Module | None, weights: dict[str, Tensor]) -> nn.Module:
        if network is None:
            raise InputError(
                f"The run in {self.folder} holds the weights of its author's own network, and no code. "
                "In Python, build that network and call torchedu.load_policy(run, scenario, network=it)."
            )
        try:
            network.load_state_dict(weights)
        except RuntimeError as error:
            raise InputError(f"The weights in {self.folder} do not fit this network. {error}") from None
        return network

    def _require_blocks(self, given: dict[str, str]) -> None:
        for block in (x for x in self.blocks if x.startswith("instruments.") and x not in given):
            raise InputError(
                f"The policy in {self.folder} was made with the instrument '{block.partition('.')[2]}', "
                "whose code a run does not store. In Python, give torchedu.evaluate or torchedu.load_policy "
                f"blocks=torchedu.Blocks(instruments=[{self.blocks[block]}()])."
            )
        if missing := [f"{block}={name}" for block, name in self.blocks.items() if block not in given]:
            raise InputError(
                f"The policy in {self.folder} was made with functions that a run does not store. "
                f"In Python, give torchedu.evaluate or torchedu.load_policy "
                f"blocks=torchedu.Blocks({', '.join(missing)})."
            )
        for block, name in self.blocks.items():
            if given[block] != name:
                message = f"The policy in {self.folder} was made with {block}={name}, not {given[block]}."
                warnings.warn(message, DataWarning, stacklevel=4)

    def _load_tensors(self, name: str, sha256: str | None = None) -> dict[str, Tensor]:
        path = self.folder / name
        try:
            data = path.read_bytes()
            if sha256 is not None and hashlib.sha256(data).hexdigest() != sha256:
                raise InputError(f"{path} is damaged: its checksum is not the one in {MANIFEST}.")
            return safetensors.torch.load(data)
        except (OSError, safetensors.SafetensorError) as error:
            raise InputError(f"{path} is missing or damaged ({error}).") from None

    def _write_manifest(self) -> None:
        write_atomically(self.folder / MANIFEST, json.dumps(self.manifest, indent=2) + "\n")


def _text_digest(data: bytes) -> str:
    """A checksum that survives a change of line endings."""
    return hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()


def _serialise(tensors: Mapping[str, Tensor]) -> bytes:
    copies = {
        name: tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    return safetensors.torch.save(copies)
