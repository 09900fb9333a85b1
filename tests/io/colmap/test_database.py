import os
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mvref
from mvref.cli.commands import main
from mvref.io import descriptors as similarity
from mvref.io import limits
from mvref.io.colmap.database import Database
from tests.io.samples import (
    COUNT,
    MATCHED,
    NAMES,
    SCHEMAS,
    Project,
    assert_refused,
    assert_same,
    database_keypoints,
    descriptors,
    disagreement,
    pair_id,
    sample,
    snapshot,
    sql,
)

SCHEMA = "SELECT type, name, sql FROM sqlite_master"
VERIFY_ALL = "INSERT INTO {} (pair_id, rows, cols, data, config) SELECT *, 3 FROM matches"


def read_scene(path):
    with closing(sqlite3.connect(path)) as connection:
        database = Database(connection, path)
        return database.with_scores(database.read_scene())


def add_descriptors(path, encode, cols=None):
    for view in range(3):
        values = encode(descriptors(view))
        row = view + 1, COUNT, cols or values[0].nbytes, values.tobytes()
        sql(path, "INSERT INTO descriptors (image_id, rows, cols, data) VALUES (?, ?, ?, ?)", *row)


@pytest.mark.parametrize("schema", SCHEMAS)
def test_each_schema_is_kept_with_all_other_tables(schema, tmp_path):
    project = Project(tmp_path, schema=schema)
    sql(project.database, 'CREATE TABLE "my notes" AS SELECT name, 1.5 AS height FROM images')
    if schema in ("3.10", "3.12"):
        sql(project.database, "INSERT INTO pose_priors (image_id, position) VALUES (1, randomblob(24))")
    assert_same(project.through_colmap(verify=True))
    verified = "inlier_matches" if schema == "2017" else "two_view_geometries"
    others = [
        name
        for kind, name, _ in sql(project.database, SCHEMA)
        if kind == "table" and name not in ("keypoints", verified)
    ]
    for query in (SCHEMA, "PRAGMA user_version", *(f'SELECT * FROM "{table}"' for table in others)):
        assert sql(project.out_db, query) == sql(project.database, query)
    assert sql(project.out_db, f"SELECT rows FROM {verified}") == [(MATCHED,)] * 3


def test_a_database_that_was_never_verified_is_verified_unless_declined(tmp_path):
    project = Project(tmp_path)
    sql(
        project.database,
        "INSERT INTO two_view_geometries (pair_id, rows, cols, config) SELECT pair_id, 0, 2, 0 FROM matches",
    )
    assert main([*project.colmap_command, "--no-verify"]) == 0
    query = "SELECT * FROM two_view_geometries"
    assert sql(project.out_db, query) == sql(project.database, query)
    assert main([*project.colmap_command, "--overwrite"]) == 0
    data, homography = sql(project.out_db, "SELECT data, H FROM two_view_geometries")[0]
    rows, points = np.frombuffer(data, np.uint32).reshape(-1, 2), database_keypoints(project.out_db)
    mapped = np.c_[points["a.png"][rows[:, 0]], np.ones(MATCHED)] @ np.frombuffer(homography).reshape(3, 3).T
    assert (
        np.median(np.linalg.norm(mapped[:, :2] / mapped[:, 2:] - points["b.png"][rows[:, 1]], axis=1)) < 0.15
    )


@pytest.mark.parametrize("columns", [4, 6])
def test_only_x_and_y_change(columns, tmp_path):
    scales = np.linspace(1, 3, COUNT)[:, None] * 0.01 + 2
    project = Project(tmp_path, extra_columns=scales * ([1, 0] if columns == 4 else [1, 0, 0, 1]))
    assert_same(project.through_colmap(), tolerance=0.1)
    before, after = database_keypoints(project.database), database_keypoints(project.out_db)
    for name in NAMES:
        assert after[name][:, 2:].tobytes() == before[name][:, 2:].tobytes()
    np.testing.assert_allclose(
        read_scene(project.database).shapes["a.png"], scales[..., None] * np.eye(2), 1e-6
    )


def test_unmoved_keypoints_keep_their_bits(tmp_path):
    project = Project(tmp_path)
    stored = database_keypoints(project.database)["a.png"].copy()
    stored[MATCHED:] = [[1e-12, 0.1], [-0.0, 0.2], [np.nan, 3], [np.inf, 0.3]]
    sql(project.database, "UPDATE keypoints SET data = ? WHERE image_id = 1", stored.tobytes())
    project.through_colmap(verify=True)
    assert database_keypoints(project.out_db)["a.png"][MATCHED:].tobytes() == stored[MATCHED:].tobytes()


@pytest.mark.parametrize(
    ("encode", "cols"),
    [(lambda d: (d * 512).round().astype(np.uint8), None), (lambda d: d, None), (lambda d: d, 128)],
    ids=["bytes", "floats counted in bytes", "floats counted in values"],
)
@pytest.mark.parametrize("schema", ["3.8", "4.2"])
def test_descriptors_give_cosines(encode, cols, schema, tmp_path):
    project = Project(tmp_path, schema=schema)
    add_descriptors(project.database, encode, cols)
    rows = project.scene.matches["a.png", "b.png"]
    wanted = np.vecdot(descriptors(0)[rows[:, 0]], descriptors(1)[rows[:, 1]])
    np.testing.assert_allclose(read_scene(project.database).scores["a.png", "b.png"], wanted, atol=1e-3)
    assert disagreement(project.through_colmap()) < 0.15


def test_zero_descriptors_count_as_none(tmp_path):
    project = Project(tmp_path)
    add_descriptors(project.database, lambda d: np.zeros(d.shape, np.uint8))
    assert_same(project.through_colmap())


def test_cosines_do_not_depend_on_the_memory_budget(monkeypatch):
    stored = {name: descriptors(view) for view, name in enumerate(NAMES)}
    stored["a.png"][:5] = 0
    whole = similarity.descriptor_cosines(sample().matches, stored.get)
    monkeypatch.setattr(similarity, "BUDGET", 1)
    np.testing.assert_equal(similarity.descriptor_cosines(sample().matches, stored.get), whole)
    assert len(whole) == 3 and all((scores > 0.9).all() for scores in whole.values())


@pytest.mark.parametrize(("schema", "table"), [("2017", "inlier_matches"), ("4.2", "two_view_geometries")])
@pytest.mark.parametrize(
    "loss", ["DELETE FROM matches", "UPDATE matches SET rows = 9, data = substr(data, 1, 72)"]
)
def test_matches_that_are_only_verified_are_used(schema, table, loss, tmp_path):
    project = Project(tmp_path, schema=schema)
    sql(project.database, VERIFY_ALL.format(table))
    sql(project.database, loss)
    assert_same(project.through_colmap(verify=True))
    assert sql(project.out_db, f"SELECT rows FROM {table}") == [(MATCHED,)] * 3


def test_gaps_in_ids_empty_pairs_and_bare_images(tmp_path, caplog):
    project = Project(tmp_path, ids=(2_000_000_000, 7, 40))
    sql(
        project.database,
        "INSERT INTO images (image_id, name, camera_id) VALUES (8, 'bare', 7), (9, 'none', 7)",
    )
    sql(project.database, "INSERT INTO keypoints VALUES (9, 0, 6, NULL)")
    sql(
        project.database,
        "INSERT INTO matches VALUES (?, 0, 2, NULL), (?, 0, 0, NULL)",
        pair_id(7, 8),
        pair_id(7, 9),
    )
    for other in (7, 99):  # itself, and an image that was deleted
        sql(
            project.database,
            "INSERT INTO matches VALUES (?, 1, 2, ?)",
            pair_id(7, other),
            np.uint32([1, 2]).tobytes(),
        )
    assert_same(project.through_colmap(verify=True))
    assert "ignoring 1 pairs" in caplog.text


def test_no_matches_at_all(tmp_path, capsys):
    project = Project(tmp_path, replace(sample(), matches={}))
    assert main(project.colmap_command) == 0
    assert "nothing to refine" in capsys.readouterr().out
    np.testing.assert_equal(database_keypoints(project.out_db), database_keypoints(project.database))


def test_keypoints_at_one_position_end_at_one(tmp_path):
    project = Project(tmp_path, sample().with_keypoints(lambda points: np.r_[points, points[:20]]))
    for name, points in project.through_colmap().items():
        np.testing.assert_array_equal(points[COUNT:], points[:20])
        assert name == "a.png" or (points[:20] != project.scene.keypoints[name][:20]).any()


@pytest.mark.parametrize("writer_alive", [True, False])
def test_updates_in_the_wal_file_and_a_read_only_folder(writer_alive, tmp_path):
    project = Project(tmp_path)
    matches = sql(project.database, "SELECT * FROM matches")
    sql(project.database, "DELETE FROM matches")
    folder = tmp_path / "read-only"
    folder.mkdir()
    project.database = project.database.rename(folder / "in.db")
    with closing(sqlite3.connect(project.database)) as writer:
        writer.executemany("INSERT INTO matches VALUES (?, ?, ?, ?)", matches)
        writer.commit()
        if not writer_alive:
            folder = shutil.copytree(folder, tmp_path / "left", ignore=shutil.ignore_patterns("*-shm"))
            project.database = folder / "in.db"
        folder.chmod(0o555)
        before = snapshot(folder), folder.stat().st_mtime_ns
        assert (folder / "in.db-wal").stat().st_size
        assert_same(project.through_colmap(verify=True))
        assert (snapshot(folder), folder.stat().st_mtime_ns) == before
        folder.chmod(0o755)


def test_the_journal_of_a_replaced_output_is_not_applied_to_the_new_one(tmp_path):
    project = Project(tmp_path)
    with closing(sqlite3.connect(shutil.copy(project.database, tmp_path / "old.db"))) as writer:
        writer.execute("DELETE FROM keypoints")
        writer.commit()
        for suffix in ("", "-wal"):
            shutil.copy(tmp_path / f"old.db{suffix}", f"{project.out_db}{suffix}")
    assert_same(project.through_colmap())


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("UPDATE matches SET rows = 1, data = x'0000000040000000'", ["a.png", "b.png", "64", "out of range"]),
        ("UPDATE matches SET rows = 1, data = x'ffffffff00000000'", ["out of range"]),
        ("UPDATE matches SET data = NULL", ["wrong length"]),
        ("UPDATE keypoints SET data = substr(data, 5) WHERE image_id = 2", ["b.png", "wrong length"]),
        ("UPDATE keypoints SET rows = 32, cols = 4 WHERE image_id = 2", ["out of range"]),
        ("UPDATE keypoints SET rows = 16, cols = 8", ["8 columns"]),
        ("UPDATE keypoints SET rows = 20000000", ["limit"]),
        ("UPDATE keypoints SET rows = 1 << 60", ["limit"]),
        ("UPDATE matches SET rows = 20000000", ["limit"]),
        ("INSERT INTO descriptors VALUES (1, 64, 128, x'00')", ["descriptors of a.png", "wrong length"]),
        ("UPDATE cameras SET params = x'00'", ["camera of a.png", "--no-verify"]),
        ("UPDATE cameras SET model = 999", ["unknown model"]),
        ("DELETE FROM cameras", ["camera of a.png", "missing"]),
        ("DROP TABLE keypoints", ["not a COLMAP database"]),
    ],
)
def test_bad_content_is_refused(statement, words, tmp_path, capsys):
    project = Project(tmp_path)
    sql(project.database, statement)
    assert_refused(project.colmap_command, tmp_path, capsys, project.database, *words)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "no such database"),
        (lambda path: path.write_text("not a database"), "not a SQLite file"),
        (lambda path: path.write_text(""), "empty"),
        (lambda path: os.truncate(path, 9000), "damaged"),
    ],
)
def test_a_bad_file_is_refused_and_no_database_is_created(spoil, cause, tmp_path, capsys):
    project = Project(tmp_path)
    spoil(project.database)
    command = [*project.colmap_command[:-1], tmp_path / "new" / "folder" / "out.db"]
    assert_refused(command, tmp_path, capsys, project.database, cause)


def test_a_model_given_as_a_database_points_to_the_other_flag(tmp_path, capsys):
    project = Project(tmp_path)
    (tmp_path / "sparse").mkdir()
    (tmp_path / "sparse" / "cameras.bin").write_bytes(bytes(8))
    for path in (tmp_path / "sparse", tmp_path / "sparse" / "cameras.bin"):
        assert_refused([*project.colmap_command, "--database", path], tmp_path, capsys, path, "--model")


def test_the_limit_on_all_matches(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MATCHES", 100)
    project = Project(tmp_path)
    assert_refused(project.colmap_command, tmp_path, capsys, "180", "limit of 100")


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    project = Project(
        tmp_path_factory.mktemp("intact"),
        schema="4.2",
        extra_columns=np.c_[np.linspace(1, 2, COUNT), np.zeros(COUNT)],
    )
    add_descriptors(project.database, lambda d: (d[:, :8] * 512).astype(np.uint8))
    mvref.refine_colmap(project.images, project.database, project.out_db, max_shift=0.01)
    project.out_db.replace(project.database)
    sql(project.database, "PRAGMA journal_mode = DELETE")
    with closing(sqlite3.connect(project.database)) as db:
        db.executescript("PRAGMA page_size = 512; VACUUM")  # dense, so that damage seldom lands in free space
    return project


def assert_result_or_refusal(project, path):
    output = path.with_name("out.db")
    try:
        result = mvref.refine_colmap(project.images, path, output)
    except mvref.InputError:
        assert not output.exists()
    else:
        assert output.exists() and np.isfinite(result.median_shift)


CELLS = [
    *(
        (table, column)
        for table in ("keypoints", "descriptors", "matches", "two_view_geometries")
        for column in ("rows", "cols", "data")
    ),
    *(("cameras", column) for column in ("camera_id", "model", "width", "params", "prior_focal_length")),
    *(("images", column) for column in ("image_id", "name", "camera_id")),
    ("matches", "pair_id"),
    ("descriptors", "type"),
    *(("two_view_geometries", column) for column in ("config", "F", "E", "H", "qvec", "tvec", "camera1")),
]
VALUES = st.one_of(
    st.none(),
    st.integers(-3, 70),
    st.integers(-(2**63), 2**63 - 1),
    st.floats(),
    st.text(max_size=5),
    st.binary(max_size=9),
    *(st.binary(min_size=size, max_size=size) for size in (24, 32, 65, 72)),
    st.binary(min_size=16 * COUNT, max_size=16 * COUNT),
)


@settings(max_examples=int(os.environ.get("MVREF_FUZZ", 80)))
@given(changes=st.lists(st.tuples(st.sampled_from(CELLS), st.integers(0, 2), VALUES), min_size=1, max_size=2))
@pytest.mark.slow
def test_damaged_cells_give_a_result_or_our_error(changes, intact, tmp_path_factory):
    path = shutil.copy(intact.database, tmp_path_factory.mktemp("cells") / "in.db")
    for (table, column), row, value in changes:
        where = f"rowid = (SELECT rowid FROM {table} LIMIT 1 OFFSET {row})"
        try:
            sql(path, f"UPDATE {table} SET {column} = ? WHERE {where}", value)
        except sqlite3.IntegrityError:
            continue
    assert_result_or_refusal(intact, path)


@settings(max_examples=int(os.environ.get("MVREF_FUZZ", 80)))
@given(seed=st.integers(0, 2**32), count=st.integers(1, 12))
@pytest.mark.slow
def test_damaged_bytes_give_a_result_or_our_error(seed, count, intact, tmp_path_factory):
    rng, data = np.random.default_rng(seed), np.fromfile(intact.database, np.uint8)
    data[rng.integers(0, len(data), count)] = rng.integers(0, 256, count)
    path = tmp_path_factory.mktemp("bytes") / "in.db"
    data.tofile(path)
    assert_result_or_refusal(intact, path)
