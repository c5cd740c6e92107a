"""Past each limit there is a clear refusal, or a part is left out and the rest still works."""

import psycopg
import pytest

from harness import skewed
from harness.skewed import JOIN, assert_served


@pytest.mark.parametrize(
    ("option", "allowed", "refused"),
    [
        ("bins", (1, 1000), (0, 1001)),
        ("top_k", (0, 50000), (-1, 50001)),
        ("sample_rows", (100, 65536), (99, 65537)),
        ("categorical_threshold", (0, 1000), (-1, 1001)),
        ("epsilon", (1e-300, 100), (0, 101, "NaN")),
        ("scan_percent", (1e-300, 100), (0, 101, "NaN")),
    ],
)
def test_options(built, connect, option, allowed, refused):
    # The refusal comes before any table is read.
    with (locker := connect()).transaction():
        locker.execute("LOCK orders")
        built.set("lock_timeout", "5s")
        for value in refused:
            with pytest.raises(psycopg.errors.InvalidParameterValue, match=f"{option} is out of range") as raised:
                built.build(**{option: value})
            assert raised.value.diag.message_hint
    for method in ("default", "paper"):
        for value in allowed:
            built.build(method=method, **{option: value})
            assert built.estimate(JOIN.replace("c.tier = 'gold'", "true")) == pytest.approx(4000, rel=0.05)


def test_the_most_bins_and_keys_together(built):
    built.build(bins=1000, top_k=50000)
    assert_served(built)


def test_columns(built):
    built.execute(f"ALTER TABLE customers {', '.join(f'ADD c{i} int DEFAULT 1' for i in range(1598))}")
    assert "a table keeps at most 40 columns" in built.build()
    built.execute("ANALYZE customers (c1597)")
    assert_served(built, f"{JOIN} AND c1597 = 1")


def test_keys(built):
    references = ", ".join(f"ADD k{i} int DEFAULT 1 REFERENCES customers" for i in range(30))
    built.execute(f"ALTER TABLE orders {references}")
    assert built.build().count("a table keeps at most 24 keys") == 7
    assert_served(built)


def test_columns_of_a_key(built):
    columns = ", ".join(f"k{i}" for i in range(9))
    typed = columns.replace(",", " int,") + " int"
    built.execute(f"CREATE TABLE wide ({typed}, PRIMARY KEY ({columns}), FOREIGN KEY ({columns}) REFERENCES wide)")
    built.execute(f"CREATE TABLE wider ({typed}, FOREIGN KEY ({columns}) REFERENCES wide)")
    assert "a key has at most 8 columns" in built.build()
    assert_served(built)


def test_wide_keys_and_values(db):
    skewed.create(db)
    db.execute("""
        ALTER TABLE orders DROP CONSTRAINT buyer, ALTER customer_id TYPE text USING rpad(customer_id::text, 5000, '.');
        ALTER TABLE customers DROP CONSTRAINT customers_pkey, ALTER id TYPE text USING rpad(id::text, 5000, '.');
        ANALYZE customers, orders;
        SELECT tkhist_add_join('orders', 'customer_id', 'customers', 'id')""")
    assert "values are wider than 1024 bytes" in db.build()
    assert_served(db)
    assert db.state_bytes() < 200_000


@pytest.mark.parametrize("tables", [66, 130])
def test_joined_tables(built, tables):
    built.execute("SET join_collapse_limit = 1")
    more = " ".join(f"JOIN customers c{i} ON c{i}.id = o.customer_id + 0 * {i}" for i in range(tables - 2))
    assert 1 <= built.estimate(JOIN.replace(" WHERE", f" {more} WHERE")) <= 4000
