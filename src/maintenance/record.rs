//! A build as maintenance sees it: its record and its schema.

use crate::pg::data::value::Value;
use crate::pg::schema::catalog::Schema;
use crate::store::tables;
use pgrx::pg_sys::Oid;

pub struct Record {
    pub id: i64,
    pub schema_name: String,
    /// The role that made it, or the database's owner if that role is gone.
    pub role: Oid,
    /// In the order of `tkhist_build`.
    pub options: Vec<Value>,
    /// Where most of its tables are now, or else the schema of its name.
    pub schema: Option<Schema>,
}

impl Record {
    pub fn all() -> Vec<Self> {
        Self::select(None)
    }

    pub fn find(id: i64) -> Option<Self> {
        Self::select(Some(id)).pop()
    }

    fn select(id: Option<i64>) -> Vec<Self> {
        let rows = tables::query(
            "SELECT b.id, b.schema_name,
                    coalesce((SELECT oid FROM pg_roles WHERE rolname = built_by),
                             (SELECT datdba FROM pg_database WHERE datname = current_database())),
                    n.oid, n.nspname, method, bins, top_k, sample_rows, categorical_threshold, epsilon, scan_percent
             FROM tkhist_internal.stored_builds b LEFT JOIN pg_namespace n ON n.oid = coalesce(
                 (SELECT h.oid FROM tkhist_internal.members m
                  JOIN pg_class c ON c.oid = m.relation JOIN pg_namespace h ON h.oid = c.relnamespace
                  WHERE m.build = b.id AND m.is_home AND m.relation = m.root
                  GROUP BY h.oid, h.nspname ORDER BY h.nspname = b.schema_name DESC, count(*) DESC, h.oid LIMIT 1),
                 (SELECT oid FROM pg_namespace WHERE nspname = b.schema_name))
             WHERE $1::int8 IS NULL OR b.id = $1 ORDER BY b.schema_name, b.built_by",
            &[id.into()],
        );
        let record = |row: &Vec<Value>| {
            Some(Self {
                id: row[0].int()?,
                schema_name: row[1].text()?.to_owned(),
                role: row[2].oid()?,
                schema: row[3].oid().zip(row[4].text()).map(|(id, name)| Schema { id, name: name.to_owned() }),
                options: row[5..].to_vec(),
            })
        };
        rows.iter().filter_map(record).collect()
    }
}
