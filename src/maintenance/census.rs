//! Tells cheaply which builds need a closer look, so that an idle visit reads no state.
//!
//! It hashes the catalog and the counters of changes. The worker keeps the hashes as marks once it
//! has dealt with all that they stand for.

use crate::cache::damage;
use crate::settings;
use crate::store::attempts::{self, Mark};
use crate::store::tables::query;
use hashbrown::HashMap;
use tkhist_core::key;

/// Relations, with a hash of each thing about them that bears on their joins and columns. That of
/// the columns is summed in SQL, since they are many.
const STRUCTURE: &str = "
    SELECT attrelid, bit_xor(hashnameextended(attname, (atttypid::int8 << 16) + attnum + (attcollation::int8 << 30)))
    FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0 GROUP BY 1
    UNION ALL SELECT conrelid, oid::int8 FROM pg_constraint WHERE contype = 'f'
    UNION ALL SELECT indrelid, indexrelid::int8 FROM pg_index WHERE indisunique AND indisvalid AND indrelid >= 16384
    UNION ALL SELECT inhparent, inhrelid::int8 FROM pg_inherits
    UNION ALL SELECT inhrelid, inhparent::int8 FROM pg_inherits";
const RELATIONS: &str = "
    SELECT oid, relnamespace, hashnameextended(relname, relowner::int8 * 2 + relispopulated::int),
           hashfloat4extended(reltuples, (relfilenode::int8 << 31) + relpages)
    FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'p', 'm', 'f') AND relpersistence <> 't'";
const CHOICES: &str = "
    SELECT coalesce(bit_xor(uuid_hash_extended(id, 0)) FILTER (WHERE kind <> 'tracked'), 0),
           coalesce(bit_xor(uuid_hash_extended(id, 0)), 0)
           # (SELECT coalesce(bit_xor(hashoidextended(oid, 0)), 0) FROM pg_trigger WHERE tgname >= 'tkhist_' AND tgname < 'tkhist`')
           # (SELECT bit_xor(hashnameextended(nspname, oid::int8)) FROM pg_namespace WHERE nspname !~ '^pg_')
    FROM tkhist_internal.stored_choices";
/// A partition that the state does not know yet counts for its parent.
const ACTIVITY: &str = "
    SELECT build, relation,
           stamp # (pg_stat_get_tuples_inserted(relation) + pg_stat_get_tuples_updated(relation) + pg_stat_get_tuples_deleted(relation))
    FROM (SELECT build, relation, stamp FROM tkhist_internal.members
          UNION ALL SELECT build, inhrelid, 0 FROM pg_inherits JOIN tkhist_internal.members m ON relation = inhparent
          WHERE NOT EXISTS (SELECT FROM tkhist_internal.members WHERE (relation, build) = (inhrelid, m.build))) members";
const BUILDS: &str = "
    SELECT id, coalesce(n.oid, 0), hashnameextended(built_by, id) FROM tkhist_internal.stored_builds
    LEFT JOIN pg_namespace n ON nspname = schema_name ORDER BY schema_name, built_by";

#[derive(Clone, Copy)]
pub struct Hash {
    pub value: i64,
    pub is_new: bool,
}

pub struct Count {
    pub build: i64,
    pub structure: Hash,
    pub activity: Hash,
}

pub struct Census {
    pub database: Hash,
    pub builds: Vec<Count>,
}

/// The rows of a statement whose columns are all integers.
fn numbers<const N: usize>(sql: &str) -> impl Iterator<Item = [u64; N]> {
    query(sql, &[]).into_iter().map(|row| std::array::from_fn(|i| row[i].int().unwrap_or(0) as u64))
}

/// Adds an item to the hash of a set.
fn add(sum: &mut u64, first: u64, second: u64) {
    *sum = sum.wrapping_add(key::combine(key::mix(first), second));
}

impl Census {
    pub fn take() -> Self {
        let (mut of_tables, mut of_schemas, mut of_builds) = (HashMap::new(), HashMap::new(), HashMap::new());
        let mut details: HashMap<u64, u64> = HashMap::new();
        numbers(STRUCTURE).for_each(|[table, hash]| add(details.entry(table).or_default(), table, hash));
        let [choices, mut database] = numbers(CHOICES).next().unwrap_or_default();
        for [table, schema, name, size] in numbers(RELATIONS) {
            let structure = key::combine(name, details.get(&table).copied().unwrap_or(0));
            add(of_schemas.entry(schema).or_default(), table, structure);
            add(&mut database, schema, structure);
            of_tables.insert(table, key::combine(structure, size));
        }
        for [build, table, counters] in numbers(ACTIVITY) {
            add(of_builds.entry(build).or_default(), counters, of_tables.get(&table).copied().unwrap_or(0));
        }
        let limits = [
            settings::REBUILD_THRESHOLD.get().into(),
            settings::REBUILD_SCALE_FACTOR.get(),
            settings::STALE_LIMIT.get(),
        ];
        let common =
            limits.map(f64::to_bits).into_iter().chain(damage::noted().map(|stamp| stamp as u64)).fold(0, key::combine);

        let marks: HashMap<(i64, u32), i64> =
            attempts::marks().into_iter().map(|(build, mark, hash)| ((build, mark), hash)).collect();
        let compare = |build: i64, mark: Mark, value: u64| Hash {
            value: value as i64,
            is_new: marks.get(&(build, mark as u32)) != Some(&(value as i64)),
        };
        let count = |[build, schema, role]: [u64; 3]| {
            add(&mut database, role, schema);
            let structure = key::combine(choices, of_schemas.get(&schema).copied().unwrap_or(0));
            let (build, activity) = (build as i64, key::combine(common, of_builds.get(&build).copied().unwrap_or(0)));
            Count {
                build,
                structure: compare(build, Mark::Structure, structure),
                activity: compare(build, Mark::Activity, activity),
            }
        };
        let builds: Vec<Count> = numbers(BUILDS).map(count).collect();
        let keeper = builds.iter().map(|count| count.build).min().unwrap_or(0);
        Self { database: compare(keeper, Mark::Database, database), builds }
    }

    /// The build that keeps the mark of the database.
    pub fn keeper(&self) -> Option<i64> {
        self.builds.iter().map(|count| count.build).min()
    }
}
