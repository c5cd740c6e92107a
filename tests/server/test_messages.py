"""No setting makes tkhist send a value to a role that cannot read it, not even to the database's owner."""

import re

import pytest

SECRET = "top secret"
TABLES = f"""
    CREATE FUNCTION tidy(value text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$
    BEGIN
        EXECUTE format('SELECT %L::text', value) INTO value;
        RETURN value;
    END$$;
    CREATE TABLE accounts (id text PRIMARY KEY, n int);
    CREATE TABLE payments (account_id text, n int);
    INSERT INTO accounts SELECT '{SECRET} ' || i, i FROM generate_series(1, 30) i;
    INSERT INTO payments TABLE accounts;
    ANALYZE"""
PRINTING = ["debug_print_parse", "debug_print_rewritten", "debug_print_plan"]


@pytest.fixture
def owner(db, connect, new_role):
    """Owns the database, and may read no value of its tables."""
    role = new_role("owner")
    db.execute(f"{TABLES}; ALTER DATABASE {db.info.dbname} OWNER TO {role}; GRANT DELETE ON payments TO {role}")
    return role


def messages(session, statement):
    """All that the server sends, with the constants of printed trees as text."""
    sent = []
    session.add_notice_handler(lambda notice: sent.append(f"{notice.message_primary} {notice.message_detail}"))
    session.execute(f"SET client_min_messages = debug5; {statement}")
    text = "\n".join(sent)
    constants = re.findall(r":constvalue\s+\d+\s+\[([-\d\s]*)\]", text)
    return text + "".join(chr(int(byte) & 255) for constant in constants for byte in constant.split())


@pytest.mark.parametrize("setting", PRINTING)
def test_printed_trees(db, connect, owner, setting):
    db.execute("SELECT tkhist_add_join('payments', 'tidy(account_id)', 'payments', 'tidy(n::text)')")
    session = connect(user=owner, options=f"-c {setting}=on")
    for call in ["tkhist_joins('public')", "tkhist_build('public')", "tkhist_track('public')"]:
        assert SECRET not in messages(session, f"SELECT * FROM {call}")
    assert "inferred" in session.column("SELECT origin FROM tkhist_joins('public')")
    assert SECRET not in messages(session, "DELETE FROM payments")
    assert SECRET not in messages(session, "SELECT tkhist_sync('public')")
    assert SECRET in messages(session, f"SELECT '{SECRET}'::text")


def test_auto_explain(db, connect, owner, require_module):
    require_module("auto_explain")
    session = connect()
    session.execute(f"""
        LOAD 'auto_explain';
        SET auto_explain.log_min_duration = 0;
        SET auto_explain.log_nested_statements = on;
        SET auto_explain.log_verbose = on;
        SET auto_explain.log_level = info;
        SET ROLE {owner}""")
    assert SECRET not in messages(session, "SELECT * FROM tkhist_joins('public')")
    assert SECRET in messages(session, f"SELECT '{SECRET}'::text")


def test_the_error_of_a_failed_inference(db, connect, owner, require_module):
    require_module("file_fdw")
    db.execute(f"""
        CREATE EXTENSION file_fdw;
        CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
        CREATE TABLE users (id int PRIMARY KEY);
        CREATE TABLE visits (user_id int) PARTITION BY LIST (user_id);
        CREATE FOREIGN TABLE broken PARTITION OF visits DEFAULT SERVER files OPTIONS (program 'echo {SECRET}')""")
    shown = [messages(session, "SELECT * FROM tkhist_joins('public')") for session in (connect(), connect(user=owner))]
    assert [("could not test" in text, SECRET in text) for text in shown] == [(True, True), (True, False)]
