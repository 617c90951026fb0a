"""Check that programs written against a release give the same results today.

Runs the programs in tests/released/programs under each release, taken from git history, and under
the working tree. Any difference fails, unless corrections.toml lists it.
"""

import argparse
import hashlib
import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from importlib import metadata
from pathlib import Path

from tests.released import comparison, corrections

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
RELEASES = ("66d21e8", "149dd27", "068d347")
TOPICS = sorted(path.stem for path in (HERE / "programs").glob("[a-z]*.py"))
LIBRARIES = ("dask", "geopandas", "libpysal", "numpy", "pandas", "pyproj", "scipy", "xarray")
READS_SAVED_FILES = "saved"  # this topic runs once per release, on the files that it wrote


def digest(*parts):
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def fingerprint(topic):
    """Hash what a release's output depends on: the program and the main libraries."""
    files = [HERE / "record.py", HERE / "inputs.py", HERE / "programs" / f"{topic}.py"]
    libraries = [metadata.version(name) for name in LIBRARIES]
    return digest(*map(Path.read_bytes, files), repr([sys.version, libraries]).encode())


def unpack(release, folder):
    archive = subprocess.run(
        ["git", "archive", release, "xr_mfaspca"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        sys.exit(
            f"Cannot take release {release} from git history ({archive.stderr.decode().strip()}). "
            "In a shallow clone, run: git fetch --unshallow"
        )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def record(source, jobs):
    """Run the jobs in a new process that imports xr_mfaspca from `source`."""
    settings = {
        "PYTHONPATH": os.pathsep.join([str(source), str(ROOT)]),
        "MPLBACKEND": "Agg",
        "OMP_NUM_THREADS": "1",
        "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    }
    request = json.dumps({"source": source, "jobs": jobs}, default=str)
    command = [sys.executable, "-P", "-m", "tests.released.record"]
    subprocess.run(command, input=request, text=True, env=os.environ | settings, check=True)


def outputs_of(release, folders, cache):
    """Fill those of the topics' folders that the cache lacks."""
    missing = {topic: folder for topic, folder in folders.items() if not folder.exists()}
    if not missing:
        return
    print(f"Running {release}: {', '.join(missing)}", flush=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        unpack(release, scratch)
        drafts = {topic: Path(scratch, topic) for topic in missing}
        jobs = [
            {"topic": topic, "files": draft, "output": draft / "outcomes.pickle", "only": None}
            for topic, draft in drafts.items()
        ]
        record(scratch, jobs)
        for topic, draft in drafts.items():
            if not missing[topic].exists():  # another run may have been quicker
                draft.rename(missing[topic])


def load(path):
    return pickle.loads(path.read_bytes())


def outputs_today(source, folders, promised, cache):
    """Return the outcomes to compare with each release, for the cases that any release ran.

    The last outputs are kept, so that a change to corrections.toml alone is checked at once.
    """
    code = [path.read_bytes() for path in sorted((source / "xr_mfaspca").rglob("*.py"))]
    kept = cache / f"tree-{digest(str(source).encode())}"
    kept.mkdir(exist_ok=True)
    jobs, paths = {}, {release: [] for release in RELEASES}
    for release in RELEASES:
        for topic, folder in folders[release].items():
            name = f"{topic}.{release}" if topic == READS_SAVED_FILES else topic
            only = [case for each in RELEASES for case in promised[each] if case.startswith(topic)]
            output = kept / f"{name}-{digest(*code, repr([fingerprint(topic), only]).encode())}"
            paths[release].append(output)
            if not output.exists():
                for outdated in kept.glob(f"{name}-*"):
                    outdated.unlink()
                jobs[name] = {"topic": topic, "files": folder, "output": output, "only": only}
    if jobs:
        print(f"Running the working tree: {', '.join(jobs)}", flush=True)
        record(source, list(jobs.values()))
    return {
        release: {case: found for path in paths[release] for case, found in load(path).items()}
        for release in RELEASES
    }


def parse(words):
    parser = argparse.ArgumentParser("python -m tests.released", description=__doc__)
    add = parser.add_argument
    add("topics", nargs="*", metavar="TOPIC", help=f"any of {', '.join(TOPICS)}; default: all")
    add("-k", default="", metavar="TEXT", help="only the cases with this text in their names")
    add("-v", action="store_true", help="print every value that differs, corrected ones too")
    add("--cache", type=Path, default=ROOT / "build" / "released", help="the releases' outputs")
    add("--source", type=Path, default=ROOT, help="the folder that holds the xr_mfaspca to check")
    options = parser.parse_args(words)
    if unknown := set(options.topics) - set(TOPICS):
        parser.error(f"there is no topic {min(unknown)}. Choose from {', '.join(TOPICS)}.")
    return options


def main(words=None):
    options = parse(words)
    topics, cache = options.topics or TOPICS, options.cache.resolve()
    cache.mkdir(parents=True, exist_ok=True)
    hashes = {topic: fingerprint(topic) for topic in topics}
    folders, released = {}, {}
    for release in RELEASES:
        folders[release] = {topic: cache / f"{release}-{topic}-{hashes[topic]}" for topic in topics}
        outputs_of(release, folders[release], cache)
        released[release] = {
            case: outcome
            for folder in folders[release].values()
            for case, outcome in load(folder / "outcomes.pickle").items()
            if options.k in case
        }
    # What a release refused, or did not have yet, it did not promise.
    promised = {
        release: [case for case, outcome in outcomes.items() if not isinstance(outcome, str)]
        for release, outcomes in released.items()
    }
    today = outputs_today(options.source.resolve(), folders, promised, cache)
    differences = [
        difference
        for release in RELEASES
        for case in promised[release]
        for difference in comparison.differences(
            release, case, released[release][case], today[release][case]
        )
    ]
    listed = corrections.read(HERE / "corrections.toml")
    breaks = [item for item in differences if not any(entry.covers(item) for entry in listed)]
    failures = [
        *comparison.report(breaks, every=options.v),
        *corrections.undocumented(listed, (ROOT / "docs" / "upgrading.md").read_text("utf-8")),
        *([] if options.k else corrections.needless(listed, differences, topics, TOPICS)),
        *(
            f"NO RELEASE RUNS {case}: {outcome}"
            for case, outcome in released[RELEASES[-1]].items()
            if not any(case in cases for cases in promised.values())
        ),
        *([] if any(promised.values()) else ["No case was run."]),
    ]
    if options.v:
        corrected = [item for item in differences if item not in breaks]
        print(*comparison.report(corrected, every=True, label="corrected"), sep="\n")
    print(*failures, sep="\n")
    if breaks:
        print("Undo each break. Only if the release was wrong, list it in corrections.toml.")
    for release, cases in promised.items():
        broken, changed = (
            len({item.case for item in items if item.release == release})
            for items in (breaks, differences)
        )
        print(f"{release}: {len(cases)} cases, {changed - broken} corrected, {broken} broken")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
