"""One function for each command. Each imports what it needs, so that the others stay quick."""

import json
import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lowcount.cli.console import print_labelled, printable
from lowcount.core.base.errors import InputError
from lowcount.core.base.locations import redact
from lowcount.core.base.places import Place
from lowcount.core.run.settings import Settings, merge, parse_assignment, read_config

if TYPE_CHECKING:
    from lowcount.core.run.request import Request

log = logging.getLogger(__name__)


def demo(folder: str, direct: bool) -> None:
    from lowcount.core.products.demo import Demo
    from lowcount.core.run.request import Request

    files = Demo(folder)
    files.simulate()
    _run(Request.of(files.counts, files.result, {"overwrite": True}), direct)
    print(files.draw())


def denoise(source: str, destination: str, direct: bool, **flags: Any) -> None:
    from lowcount.core.run.request import Request

    _run(Request.of(source, destination, _settings(flags, source)), direct)


def ingest(source: str, destination: str, **flags: Any) -> None:
    from lowcount.core.run.request import Request
    from lowcount.core.store.results import is_fits

    if is_fits(destination):
        raise InputError(f"{redact(destination)}: ingest writes a Zarr folder, not FITS")
    settings = _settings(flags, source)
    places = Place.of(source, settings.source), Place.of(destination, settings.destination)
    _run(
        Request(*places, settings.read, None, settings.execution.model_copy(update={"dask": None}))
    )


def stack(sources: list[str], destination: str, direct: bool, **flags: Any) -> None:
    from lowcount.core.store.results import is_fits
    from lowcount.core.survey.members import MAP_OPTIONS, stack_request

    if is_fits(destination):
        raise InputError(f"{redact(destination)}: the last argument is the output, a Zarr folder")
    given = {role: flags.pop(role) for role in MAP_OPTIONS if role in flags}
    maps = {role: files[0] if len(files) == 1 else files for role, files in given.items()}
    settings = _settings(flags, destination)
    _run(stack_request(sources, destination, settings, maps, settings.stack), direct)


def survey(source: str, destination: str, direct: bool, **flags: Any) -> None:
    settings = _settings(flags, source)
    if direct:
        from lowcount.core.api.direct import survey_direct

        survey_direct(source, destination, settings)
        return
    from lowcount.core.run.request import Request

    request = replace(Request.of(source, destination, settings), recipe=settings.recipe)
    from lowcount.flows.base import parameters_of
    from lowcount.flows.survey import process_survey

    process_survey(**parameters_of(request), survey=settings.survey)


def inspect(location: str, as_json: bool, **flags: Any) -> None:
    from lowcount.core.products import inspection

    settings = _settings(flags, location)
    facts = inspection.inspect(Place.of(location, settings.source), settings.read)
    if as_json:
        print(json.dumps(facts, indent=2, allow_nan=False))
    else:
        print(printable(facts["location"]))
        print_labelled(inspection.in_words(facts))


def methods(name: str | None) -> None:
    from lowcount.core.methods import METHODS, get_method

    if name is None:
        print_labelled((each, get_method(each).summary) for each in METHODS)
        return
    method = get_method(name)
    print(f"{name}: {method.summary}\nOptions, each given as --set NAME=VALUE:")
    print_labelled(
        (f"{option}={json.dumps(field.default)}", " ".join((field.description or "").split()))
        for option, field in method.options.model_fields.items()
    )


def export(result: str, output: str, overwrite: bool, **flags: Any) -> None:
    from lowcount.core.store import results

    results.export(*_places(result, output, flags), overwrite=overwrite)
    log.info("Wrote %s", output)


def report(result: str, output: str, overwrite: bool, **flags: Any) -> None:
    from lowcount.core.products.report import write_report

    write_report(*_places(result, output, flags), overwrite=overwrite)
    log.info("Wrote %s", output)


def verify(result: str, **flags: Any) -> int:
    from lowcount.core.store.objects import Objects
    from lowcount.core.store.seal import find_damage

    checked, damage = find_damage(Objects.at(Place.of(result, _settings(flags, result).source)))
    state = f"damaged: {len(damage)} of {checked} objects" if damage else f"{checked} objects whole"
    print(printable(f"{result}: {state}"))
    print_labelled(damage.items())
    return int(bool(damage))


def reproduce(result: str, output: str, direct: bool, **flags: Any) -> int:
    from lowcount.core.api.reproduction import compare, recorded_request

    storage = _settings(flags, result).destination
    old, new = Place.of(result, storage), Place.of(output, storage)
    _run(recorded_request(old, new, flags), direct)
    comparison = compare(old, new)
    if comparison.identical:
        print("The numbers match: every map is identical.")
        return 0
    print("The numbers match within rounding." if comparison.matches else "The numbers differ.")
    print_labelled(
        (name, f"by up to {share:.2g} of a channel's largest value")
        for name, share in comparison.differences.items()
        if share
    )
    print_labelled(("version", change) for change in comparison.versions)
    return int(not comparison.matches)


def warmup() -> None:
    from lowcount.core.api.warmup import compile_all

    print(compile_all())


def _settings(flags: dict[str, Any], subject: str) -> Settings:
    config = flags.pop("config", None)
    options = dict(map(parse_assignment, flags.pop("set", ())))
    named = merge(read_config(config) if config else {}, flags | {"options": options})
    return Settings.parse(named, redact(subject))


def _places(source: str, destination: str, flags: dict[str, Any]) -> tuple[Place, Place]:
    settings = _settings(flags, source)
    return Place.of(source, settings.source), Place.of(destination, settings.destination)


def _run(request: "Request", direct: bool = True) -> None:
    if direct:
        from lowcount.core.api.direct import run_direct

        run_direct(request)
        return
    from lowcount.core.run.stack_request import StackRequest
    from lowcount.core.run.start import check

    if isinstance(request, StackRequest):
        from lowcount.flows.stack import stack_observations, stack_parameters

        stack_observations(**stack_parameters(request))
        return
    check(request)
    from lowcount.flows.base import parameters_of
    from lowcount.flows.cube import denoise_cube
    from lowcount.flows.server.connection import is_embedded

    if request.recipe and is_embedded():  # which is still starting
        from lowcount.core.api.warmup import warm_up

        warm_up(request.recipe)
    denoise_cube(**parameters_of(request))
