"""What the experiments that reshape a data set need to know about its tables. Names come quoted."""

from harness import Session


def tables(session: Session) -> list[str]:
    """The tables of the schema public, without partitions."""
    return session.column(
        "SELECT oid::regclass::text FROM pg_class WHERE relnamespace = 'public'::regnamespace"
        " AND relkind IN ('r', 'p') AND NOT relispartition ORDER BY 1"
    )


def column_types(session: Session, table: str) -> dict[str, str]:
    return dict(
        session.rows(
            "SELECT quote_ident(attname), atttypid::regtype::text FROM pg_attribute"
            " WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
            [table],
        )
    )


def key_domains(session: Session) -> list[set[tuple[str, str]]]:
    """The (table, column) pairs of primary, unique and foreign keys, grouped by what they join."""
    links = session.rows(
        """
        SELECT conrelid::regclass::text, quote_ident(own.attname), confrelid::regclass::text, quote_ident(other.attname)
        FROM pg_constraint, unnest(conkey, confkey) pair (own_number, other_number)
        JOIN LATERAL (SELECT attname FROM pg_attribute WHERE (attrelid, attnum) = (conrelid, own_number)) own ON true
        LEFT JOIN LATERAL (SELECT attname FROM pg_attribute WHERE (attrelid, attnum) = (confrelid, other_number)) other
            ON true
        WHERE connamespace = 'public'::regnamespace AND contype IN ('p', 'u', 'f') AND conparentid = 0
        """
    )
    domains: list[set[tuple[str, str]]] = []
    for table, column, other_table, other_column in links:
        linked = {(table, column), (other_table, other_column)} if other_column else {(table, column)}
        merged = linked.union(*(domain for domain in domains if domain & linked))
        domains = [domain for domain in domains if not domain & linked] + [merged]
    return domains


def stop_checking_foreign_keys(session: Session) -> None:
    """Keeps the keys declared, and other triggers firing, while rows move in any order."""
    for table, trigger in session.rows(
        "SELECT tgrelid::regclass::text, quote_ident(tgname) FROM pg_trigger t"
        " JOIN pg_constraint c ON c.oid = t.tgconstraint WHERE contype = 'f'"
    ):
        session.execute(f"ALTER TABLE ONLY {table} DISABLE TRIGGER {trigger}")
