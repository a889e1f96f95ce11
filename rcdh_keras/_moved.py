"""Keeps every import path of every release working. `MOVED` is the one table of them.

A key is an old path, without `rcdh_keras.`. A module's value is its new path, and the old path then
gives that very module; or None if only its names are left. A name's value is `module:name`. What
has no successor with the same arguments lies in `_compat`.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import wrapt

MOVED: dict[str, str | None] = {
    "baselines": "experiments.baselines",
    "baselines.BASELINES": "_compat.experiments:BASELINES",
    "baselines.CGH": "experiments.baselines.cgh:CGH",
    "baselines.FH": "experiments.baselines.fh:FH",
    "baselines.KSH": "experiments.baselines.ksh:KSH",
    "baselines.SDH": "experiments.baselines.sdh:SDH",
    "baselines.SPLH": "experiments.baselines.splh:SPLH",
    "baselines.baseline": "experiments.baselines.baseline",
    "baselines.cgh": "experiments.baselines.cgh",
    "baselines.feature_maps": "experiments.baselines.feature_maps",
    "baselines.fh": "experiments.baselines.fh",
    "baselines.graph_cut": "experiments.baselines.graph_cut",
    "baselines.ksh": "experiments.baselines.ksh",
    "baselines.one_bit": "experiments.baselines.one_bit",
    "baselines.sdh": "experiments.baselines.sdh",
    "baselines.splh": "experiments.baselines.splh",
    "baselines.supervision": "experiments.baselines.supervision",
    "data.deep_grey": "data.decoding.deep_grey",
    "data.edits": None,
    "data.edits.EDITS": "data.decoding.alterations:ALTERATIONS",
    "data.edits.Edit": "data.decoding.alterations:Alteration",
    "data.headers": "data.decoding.headers",
    "data.headers.has_text": "_compat.headers:has_text",
    "data.headers.number": "_compat.headers:number",
    "data.images": "data.decoding.images",
    "data.label_check": "data.labelling.label_check",
    "data.labels": "data.labelling.labels",
    "data.limits": "data.decoding.limits",
    "data.names": "data.labelling.names",
    "data.photo_files": "data.decoding.photo_files",
    "data.pixels": "data.decoding.pixels",
    "data.vocabulary": "data.labelling.vocabulary",
    "evaluation.callback": "evaluation.watching.callback",
    "evaluation.examples": "evaluation.reports.examples",
    "evaluation.grid": "evaluation.reports.grid",
    "evaluation.label_overlap": "evaluation.scores.label_overlap",
    "evaluation.label_pairs": "evaluation.scores.label_pairs",
    "evaluation.label_scores": "evaluation.scores.label_scores",
    "evaluation.look_scores": "evaluation.scores.look_scores",
    "evaluation.metrics.RECALLS": "evaluation.scores.whole_gallery:RECALLS",
    "evaluation.projector": "evaluation.watching.projector",
    "evaluation.report": "evaluation.reports.report",
    "evaluation.scoring.LabelHasher": "models.encoder:Encoder",
    "evaluation.sides": "evaluation.watching.sides",
    "evaluation.sides.Batches": "evaluation.watching.side_data:Batches",
    "evaluation.sides.checked": "evaluation.watching.side_data:checked",
    "evaluation.tags": "models.tags",
    "evaluation.titles": "evaluation.reports.titles",
    "library.entries.put": "_compat.library:put",
    "losses.baselines": None,
    "losses.baselines.CSQLoss": "methods.csq:CSQLoss",
    "losses.baselines.DPSHLoss": "methods.dpsh:DPSHLoss",
    "losses.baselines.DSPHLoss": "methods.dsph:DSPHLoss",
    "losses.baselines.DSRHLoss": "methods.dsrh:DSRHLoss",
    "losses.baselines.DTSHLoss": "methods.dtsh:DTSHLoss",
    "losses.baselines.HyP2Loss": "methods.hyp2:HyP2Loss",
    "losses.baselines.ISDHLoss": "methods.isdh:ISDHLoss",
    "losses.baselines.MDSHLoss": "methods.mdsh:MDSHLoss",
    "losses.baselines.OrthoHashLoss": "methods.orthohash:OrthoHashLoss",
    "losses.baselines.csq_loss": "methods.csq",
    "losses.baselines.dpsh_loss": "methods.dpsh",
    "losses.baselines.dsph_loss": "methods.dsph",
    "losses.baselines.dsrh_loss": "methods.dsrh",
    "losses.baselines.dtsh_loss": "methods.dtsh",
    "losses.baselines.hyp2_loss": "methods.hyp2",
    "losses.baselines.isdh_loss": "methods.isdh",
    "losses.baselines.mdsh_loss": "methods.mdsh",
    "losses.baselines.orthohash_loss": "methods.orthohash",
    "models.backbone_outputs": "backbones.outputs",
    "models.backbones": "backbones.loading",
    "models.backbones.unfreeze": "backbones.blocks:unfreeze",
    "models.blocks": "backbones.blocks",
    "models.computation": "models.identity",
    "models.efficientnet_lite": "backbones.efficientnet_lite",
    "models.encoding": "models.model_encoder",
    "models.freezing": "backbones.freezing",
    "models.hashing_model.FORMAT_VERSION": "models.model_config:FORMAT_VERSION",
    "models.hub": "backbones.hub",
    "models.input_watch.one_a_photo": "losses.weights:one_a_photo",
    "models.input_watch.refuse_unused": "_compat.models:refuse_unused",
    "models.later_keras": "backbones.later_keras",
    "models.lite_conversion": "backbones.litert.lite_conversion",
    "models.lite_conversion.backbone": "serving.lite_parts:backbone",
    "models.lite_conversion.head": "serving.lite_parts:head",
    "models.lite_conversion.label_hash": "serving.lite_parts:label_hash",
    "models.lite_network": "backbones.litert.lite_network",
    "models.matconvnet": "backbones.matconvnet",
    "models.methods": None,
    "models.methods.CLOSED_FORMS": "_compat.methods:CLOSED_FORMS",
    "models.methods.DEEP_BASELINES": "_compat.methods:DEEP_BASELINES",
    "models.methods.LabelFirst": "_compat.methods:LabelFirst",
    "models.methods.METHODS": "_compat.methods:METHODS",
    "models.methods.Method": "_compat.methods:Method",
    "models.methods.SETTINGS": "_compat.methods:SETTINGS",
    "models.methods.method_name": "methods.registry:method_name",
    "models.methods.parse_setting": "methods.parts.settings:parse_setting",
    "models.methods.resolve": "_compat.methods:resolve",
    "models.methods.settings_of": "_compat.methods:settings_of",
    "models.objective": None,
    "models.objective.HeadOutput": "methods.parts.objective:HeadOutput",
    "models.objective.Objective": "_compat.methods:Objective",
    "models.projections": "methods.parts.projections",
    "models.projections.fit_look_projection": "models.look_code:fit_look_projection",
    "models.projections.fit_projection": "_compat.methods:fit_projection",
    "models.replicas.global_batch": "layers.global_batch:global_batch",
    "models.saved": "serving.saved",
    "models.schemes": None,
    "models.schemes.DirectScheme": "_compat.methods:DirectScheme",
    "models.schemes.LabelFirst": "_compat.methods:LabelFirst",
    "models.schemes.LabelFirstScheme": "methods.label_first:LabelFirst",
    "models.schemes.Method": "_compat.methods:Method",
    "models.schemes.ProjectedScheme": "_compat.methods:ProjectedScheme",
    "models.schemes.Scheme": "methods.parts.method:Method",
    "models.schemes.code_lists": "methods.parts.code_lists",
    "models.schemes.code_training": "methods.parts.code_training",
    "models.schemes.direct": "methods.parts.head_method",
    "models.schemes.direct.DirectScheme": "_compat.methods:DirectScheme",
    "models.schemes.label_first": "methods.label_first",
    "models.schemes.label_first.LabelFirstScheme": "methods.label_first:LabelFirst",
    "models.schemes.projected": "methods.parts.closed_form_method",
    "models.schemes.projected.ProjectedScheme": "_compat.methods:ProjectedScheme",
    "models.schemes.scheme": "methods.parts.method",
    "models.schemes.scheme.Scheme": "methods.parts.method:Method",
    "models.schemes.scheme_for": "_compat.methods:scheme_for",
    "models.stages": "backbones.stages",
    "models.torch_weights": "backbones.torch_weights",
    "models.vgg_f": "backbones.vgg_f",
    "search.columns": "search.in_folder.columns",
    "search.hash_table": "search.in_folder.hash_table",
    "search.index": "search.in_folder.index",
    "search.index_folder": "search.in_folder.index_folder",
    "search.kernels": "search.scans.kernels",
    "search.look_kernel": "search.scans.look_kernel",
    "search.look_scan": "search.scans.look_scan",
    "search.milvus": "search.in_milvus.index",
    "search.milvus_connection": "search.in_milvus.connection",
    "search.milvus_rows": "search.in_milvus.rows",
    "search.plain_scan": "search.scans.plain_scan",
    "search.scan": "search.scans.scan",
    "search.segment": "search.in_folder.segment",
    "search.segment.tidied": "search.in_folder.joining:tidied",
    "search.segment_scan": "search.in_folder.segment_scan",
    "search.stored_labels": "search.in_folder.stored_labels",
    "search.vector_ops": "search.scans.vector_ops",
    "serving.encoder": "models.encoder",
    "serving.graph.encoder_id": "models.identity:encoder_id",
    "serving.index_writer": None,
    "serving.index_writer.Coded": "_compat.library:Coded",
    "serving.index_writer.IndexWriter": "_compat.library:IndexWriter",
    "serving.index_writer.codes_from_tags": "_compat.library:codes_from_tags",
    "serving.indexing": "library.indexing",
    "serving.lookup": "library.lookup",
    "serving.matching": "_compat.matching",
    "serving.places": "library.places",
    "serving.places.is_upload": "search.photo_places:is_upload",
    "serving.places.photo_place": "search.photo_places:photo_place",
    "training.baseline_run": "experiments.baseline_run",
    "training.benchmark": "experiments.benchmark",
    "training.benchmark.PROTOCOLS": "_compat.experiments:PROTOCOLS",
    "training.benchmark.TABLES": "_compat.experiments:TABLES",
    "training.cells": "experiments.cells",
    "training.cells.SWEPT": "_compat.experiments:SWEPT",
    "training.checkpoint.Checkpoint": "_compat.training:Checkpoint",
    "training.plots": "experiments.plots",
    "training.protocols": "experiments.protocols",
    "training.stages": "training.phases",
    "training.stages.fit_stages": "training.phases:fit_phases",
    "training.tables": "experiments.tables",
}


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _OldModules())
    for old in {path.rpartition(".")[0] for path in MOVED} - {""}:
        if home := MOVED.get(old, old):
            wrapt.register_post_import_hook(functools.partial(_add_names, old), _whole(home))


def names_in(old: str) -> list[str]:
    """Those that have left a module."""
    paths = [path.rpartition(".") for path in MOVED if ":" in (MOVED[path] or "")]
    return [name for module, _, name in paths if module == old]


class _OldModules:
    """A finder and loader. It comes first, or a moved package's files would be loaded twice."""

    def find_spec(self, name: str, *search: Any) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != __package__ or old not in MOVED or ":" in (MOVED[old] or ""):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        if new := MOVED[old]:
            sys.modules[module.__name__] = importlib.import_module(_whole(new))
        else:
            vars(module)["__all__"] = names_in(old)
            _add_names(old, module)


def _add_names(old: str, module: ModuleType) -> None:
    own: Callable[[str], Any] | None = vars(module).get("__getattr__")

    def find(name: str) -> Any:
        if (path := f"{old}.{name}") in MOVED:
            home, _, new_name = (MOVED[path] or path).partition(":")
            found = importlib.import_module(_whole(home))
            return getattr(found, new_name) if new_name else found
        if own is None:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return own(name)

    vars(module)["__getattr__"] = find


def _whole(path: str) -> str:
    return f"{__package__}.{path}"
