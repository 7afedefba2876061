"""A commit of format 1 or 2, with the settings, attributes, variables and states of the current format."""

import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from sgdlm.config import Config, changed
from sgdlm.errors import InputError, SgdlmError, warn
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.spacing import Spacing
from sgdlm.runs import settings
from sgdlm.runs.migration import format_1
from sgdlm.runs.migration.states import RECENT_ROWS, completed, refitted, with_new_components
from sgdlm.runs.specification import specify_forecasts
from sgdlm.runs.stored_model import REFITTED
from sgdlm.store import additions, checksums, integrity
from sgdlm.store.damage import DamageError
from sgdlm.store.metadata import chunk_shape_of, sizes_of, top_arrays
from sgdlm.store.reader import LastCommit
from sgdlm.store.root import Root, read_any_root
from sgdlm.store.schema import DECLARED, FORMAT_VERSION, as_dataset, variables_of
from sgdlm.store.states import SavedState, read_state
from sgdlm.store.writer import StoreWriter
from sgdlm.values.kinds import kind_named
from sgdlm.wording import describe_settings, listing

# The default preset's with the market parent, which had to move faster than parents beside factors.
_MARKET_DEFAULTS = {"delta_gamma": (0.992, 0.994), "beta": (0.97,), "tail_dof": (5.0,)}


class OldCommit(LastCommit):
    """`root` is what the disk holds. All else is as the upgrade will commit it."""

    def __init__(self, store: Path, root: Root, given: Config | None, allow_overwritten: bool) -> None:
        root = root if root.arrays else format_1.own_part(store, root)
        status = root.arrays["status"]  # It has gained flags.
        status = status | {"attributes": status["attributes"] | DECLARED["status"].attrs()}
        # Unlike those that an upgrade adds, each of these arrays has been written since the first row.
        arrays = {
            name: checksums.with_table(array, checksums.UNKNOWN)
            for name, array in (root.arrays | {"status": status}).items()
        }
        super().__init__(store, replace(root, arrays=arrays), allow_overwritten)
        self._rewinding = allow_overwritten
        self._digests = root.checkpoints | {root.rows: root.state}
        # A replay of old rows follows today's rules, so replays of later rows must start after them.
        self.checkpoints = sorted(self._digests) if root.checkpoints else []
        self._refitted: dict[int, SavedState] = {}
        self._warnings: list[str] = []
        self._blank: dict[str, xr.Variable] = {}

        attrs = root.attrs
        if "settings" not in attrs:
            attrs, warning = format_1.with_given_settings(store, root, self.dataset, given)
            self._warnings.append(warning)
        self._old_settings = json.loads(attrs["settings"])
        times = self.dataset["time"].values[-RECENT_ROWS:]
        if len(times) == 1 and root.checkpoints:  # The end of training shows the step to an only row.
            times = np.append(read_state(store, root.checkpoints[0])["record.time"], times)
        self._spacing = Spacing.of(times)
        attrs = {"spacing": self._spacing.name} | attrs
        if attrs["model"] == settings.MODEL_NAME:
            config = Config(**{"factors": 0} | self._old_settings | {"market": False})
            if self._old_settings.get("market"):
                config, attrs[REFITTED] = self._with_factors(config, given or Config())
            constants = kind_named(config.values).constants._asdict() if config.factors else {}
            attrs |= settings.as_attributes(config, constants)
            self._blank = self._missing_variables(config)
        self.attrs = as_dataset([], [], {}, attrs).attrs
        self.names += self._blank
        theirs = [name for name, each in self.dataset.variables.items() if self._blank.keys() & each.dims]
        self.dataset = self.dataset.drop_vars(theirs).assign(self._blank).assign_attrs(self.attrs)
        if given is not None:
            self.check()  # before the run reads any rows, or spends minutes on a refit

    def _with_factors(self, config: Config, given: Config) -> tuple[Config, str]:
        """Replace the market parent, and those settings that nobody chose. Also give the last day."""
        asked, series = settings.asked(given), read_state(self.store, self._digests[0])["record.series"]
        automatic = kind_named(config.values).automatic_factors(len(series))
        if not (factors := asked.get("factors", automatic)) and automatic:
            raise InputError(
                f"{self.store}: factors take the place of its market parent, and with neither it would "
                "understate risk. Drop factors = 0."
            )
        usual = settings.with_preset(Config(factors=factors))
        renewed = {
            name: getattr(usual, name)
            for name, defaults in _MARKET_DEFAULTS.items()
            if config.preset == "default" and getattr(config, name) in defaults and name not in asked
        }
        config, day = changed(config, factors=factors, **renewed), day_of(self.dataset["time"].values[-1])
        self._warnings.append(
            f"{self.store}: the market parent no longer exists, so the model was refitted with "
            f"{describe_settings(config.model_dump(include={'factors', *_MARKET_DEFAULTS}))}. The stored "
            f"forecasts up to {day} stay as they were, but as_of queries of those days use the new model."
        )
        return config, str(day)

    def _missing_variables(self, config: Config) -> dict[str, xr.Variable]:
        kind, periods = kind_named(config.values), specify_forecasts(config).holding_periods
        sizes = {"predictor": 0, "portfolio": 0} | self.root.sizes | {"holding_period": len(periods)}
        values = {"holding_period": np.array(periods)} if periods else {}
        for name in variables_of(kind, sizes):
            fill = np.array(DECLARED[name].fill, DECLARED[name].dtype)
            values[name] = np.broadcast_to(fill, [sizes[dim] for dim in DECLARED[name].dims])
        return {
            name: xr.Variable(DECLARED[name].dims, each, DECLARED[name].attrs(kind.wording))
            for name, each in values.items()
            if name not in self.root.arrays
        }

    def state_by(self, rows: int) -> tuple[int, SavedState]:
        try:
            return self._migrated_by(rows)
        except InputError:
            # A run may have committed, and deleted the old states, since the store was opened.
            root = read_any_root(self.store)
            if (root.state, root.checkpoints) == (self.root.state, self.root.checkpoints):
                raise
        if root.current and root.attrs["settings"] == self.attrs["settings"]:
            return super().state_by(rows)
        raise SgdlmError(f"{self.store}: a run changed the store while it was being read. Try again.")

    def _migrated_by(self, rows: int) -> tuple[int, SavedState]:
        counts = sorted(count for count in self._digests if count <= rows)
        if REFITTED not in self.attrs:
            return counts[-1], with_new_components(self._completed(counts[-1]), self.dataset)
        if not self._refitted:
            logging.getLogger("sgdlm").info("%s: refitting the model without the market parent", self.store)
        for before, count in zip([None, *counts], counts, strict=False):
            if count not in self._refitted:
                previous = None if before is None else self._refitted[before]
                self._refitted[count] = refitted(self._completed(count), previous, self.dataset)
        return counts[-1], self._refitted[counts[-1]]

    def _completed(self, rows: int) -> SavedState:
        state = read_state(self.store, self._digests[rows])
        from_prices = self._old_settings.get("values") == "prices"
        try:
            return completed(state, self.dataset, rows, self._spacing, from_prices)
        except DamageError:
            if rows or not self._rewinding:
                raise
        # The first state learns from later rows, but a rewind must not need those that it leaves behind.
        first_chunk = self.dataset.isel(time=slice(chunk_shape_of(self.root.arrays["observed"])[0]))
        return completed(state, first_chunk, rows, self._spacing, from_prices)

    def check(self) -> None:
        try:
            for digest in self._digests.values():  # The upgrade needs them all.
                read_state(self.store, digest)
            integrity.check_extendable(self.store, self.root)
            if not self.root.checksums:
                format_1.check_chunks(self.store, self.root)
            self.check_names()
        except InputError:
            if not read_any_root(self.store).current:
                raise
            super().check()

    def check_names(self) -> None:
        arrays = top_arrays(additions.user_nodes(self.store, self.root))
        taken = [name for name in self._blank if _is_taken(self.store / name)]
        taken += [name for name, array in arrays.items() if self._blank.keys() & sizes_of(array)]
        if taken and not read_any_root(self.store).current:  # Otherwise a run has just added them.
            raise InputError(
                f"{self.store}: format {FORMAT_VERSION} needs the name, or a dimension's name, of the added "
                f"{listing(sorted(set(taken)))}. Nothing was changed. Move each such folder out of the "
                "store, and add it again under other names after the next run."
            )
        if taken := sorted(self.attrs.keys() & self.root.user_attrs):
            raise InputError(
                f"{self.store}: format {FORMAT_VERSION} needs the name of the added attribute "
                f"{listing(taken)}. Nothing was changed. Rename it in zarr.open_group(store).attrs."
            )

    def upgrade(self, writer: StoreWriter) -> None:
        self.check()
        _, state = self.state_by(self.root.rows)
        writer.restate(self.root, self.attrs, self._blank, state, map(self.state_by, self.checkpoints))
        logging.getLogger("sgdlm").info("%s is now in format %d", self.store, FORMAT_VERSION)
        for message in self._warnings:
            warn(message)


def _is_taken(path: Path) -> bool:
    """Tell a user's file or folder from the bare chunks that a killed upgrade left."""
    return any(not file.name.startswith("c.") for file in path.iterdir()) if path.is_dir() else path.exists()
