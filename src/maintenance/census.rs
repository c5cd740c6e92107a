//! Tells cheaply which builds need a closer look, so that an idle visit reads no state.
//!
//! It hashes the catalog and the counters of changes. The worker keeps the hashes as marks once it
//! has dealt with all that they stand for.

use crate::cache::damage;
use crate::settings;
use crate::store::attempts::{self, Mark};
use crate::store::builds;
use crate::store::tables::query;
use hashbrown::HashMap;
use tkhist_core::key;

/// Relations, with a hash of each thing about them that bears on their joins and columns. That of
/// the columns is summed in SQL, since they are many.
const STRUCTURE: &str = "
    SELECT attrelid, bit_xor(hashnameextended(attname, (atttypid::int8 << 16) + attnum + (attcollation::int8 << 30)))
    FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0 GROUP BY 1
    UNION ALL SELECT conrelid, oid::int8 FROM pg_constraint WHERE contype = 'f'
    UNION ALL SELECT indrelid, indexrelid::int8 FROM pg_index
    WHERE (indisunique OR indexprs IS NOT NULL) AND indisvalid AND indrelid >= 16384
    UNION ALL SELECT stxrelid, oid::int8 FROM pg_statistic_ext WHERE stxexprs IS NOT NULL
    UNION ALL SELECT inhparent, inhrelid::int8 FROM pg_inherits
    UNION ALL SELECT inhrelid, inhparent::int8 FROM pg_inherits";
/// Those that a key's expression may call. They count as choices, if any has an expression.
const FUNCTIONS: &str = "
    SELECT bit_xor(hashnameextended(proname, (oid::int8 << 31) + xmin::text::int8)) FROM pg_proc
    WHERE oid >= 16384 AND provolatile = 'i'
      AND EXISTS (SELECT FROM tkhist_internal.stored_choices WHERE 0 > ANY (column_numbers))";
/// What the worker makes again if it is dropped: tracking triggers, and the copy of the choices for dumps.
const UPKEPT: &str = "
    SELECT bit_xor(hashoidextended(oid, 0)) FROM pg_trigger WHERE tgfoid = 'tkhist_internal.note_change'::regproc
    UNION ALL SELECT bit_xor(hashoidextended(oid, 0)) FROM pg_proc WHERE pronamespace = to_regnamespace('tkhist_choices')";
/// No row where the server does not count.
const CATALOG_WRITES: &str = "
    SELECT sum(pg_stat_get_tuples_inserted(id) + pg_stat_get_tuples_updated(id) + pg_stat_get_tuples_deleted(id))::int8
    FROM unnest('{pg_attribute, pg_constraint, pg_index, pg_inherits, pg_proc, pg_statistic_ext, pg_trigger}'::regclass[]) id
    HAVING current_setting('track_counts')::bool";
const RELATIONS: &str = "
    SELECT oid, relnamespace, hashnameextended(relname, relowner::int8 * 2 + relispopulated::int),
           hashfloat4extended(reltuples, (relfilenode::int8 << 31) + relpages)
    FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'p', 'm', 'f') AND relpersistence <> 't'";
const CHOICES: &str = "
    SELECT coalesce(bit_xor(uuid_hash_extended(id, 0)) FILTER (WHERE kind <> 'tracked'), 0),
           coalesce(bit_xor(uuid_hash_extended(id, 0)), 0)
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
    /// The value for [`Mark::Catalog`], if it is new and all marks of the structure hold.
    pub settled_catalog: Option<i64>,
}

/// The rows of a statement whose columns are all integers.
fn numbers<const N: usize>(sql: &str) -> impl Iterator<Item = [u64; N]> {
    query(sql, &[]).into_iter().map(|row| std::array::from_fn(|i| row[i].int().unwrap_or(0) as u64))
}

/// Adds an item to the hash of a set.
fn add(sum: &mut u64, first: u64, second: u64) {
    *sum = sum.wrapping_add(key::combine(key::mix(first), second));
}

struct Relation {
    schema: u64,
    name: u64,
    size: u64,
}

/// What the census reads at every visit.
struct Listing {
    relations: HashMap<u64, Relation>,
    /// Each build with one of its tables, and that one's counters of changes.
    members: Vec<[u64; 3]>,
    /// Each build with its schema and its role.
    builds: Vec<[u64; 3]>,
    /// The choices that bear on joins and columns.
    choices: u64,
    /// All choices, schemas, builds and names of tables.
    names: u64,
}

impl Listing {
    fn read() -> Self {
        let [choices, mut names] = numbers(CHOICES).next().unwrap_or_default();
        let relation = |[table, schema, name, size]: [u64; 4]| (table, Relation { schema, name, size });
        let relations: HashMap<u64, Relation> = numbers(RELATIONS).map(relation).collect();
        let builds: Vec<[u64; 3]> = numbers(BUILDS).collect();
        relations
            .iter()
            .for_each(|(&table, relation)| add(&mut names, key::combine(table, relation.schema), relation.name));
        builds.iter().for_each(|&[_, schema, role]| add(&mut names, role, schema));
        Self { relations, members: numbers(ACTIVITY).collect(), builds, choices, names }
    }

    /// By build.
    fn activity(&self) -> HashMap<u64, u64> {
        let limits = [
            settings::REBUILD_THRESHOLD.get().into(),
            settings::REBUILD_SCALE_FACTOR.get(),
            settings::STALE_LIMIT.get(),
            settings::AUTO_REBUILD.get().into(),
        ];
        let common =
            limits.map(f64::to_bits).into_iter().chain(damage::noted().map(|stamp| stamp as u64)).fold(0, key::combine);
        let mut all: HashMap<u64, u64> = self.builds.iter().map(|&[build, ..]| (build, common)).collect();
        for &[build, table, counters] in &self.members {
            add(
                all.entry(build).or_default(),
                counters,
                self.relations.get(&table).map_or(0, |relation| relation.size),
            );
        }
        all
    }

    /// That of the database, and by build that of its schema and of the tables that it keeps for others.
    fn structure(&self) -> (u64, HashMap<u64, u64>) {
        let (mut details, mut of_schemas) = (HashMap::<u64, u64>::new(), HashMap::<u64, u64>::new());
        numbers(STRUCTURE).for_each(|[table, hash]| add(details.entry(table).or_default(), table, hash));
        let of_table =
            |table: &u64, relation: &Relation| key::combine(relation.name, details.get(table).copied().unwrap_or(0));
        let mut database = numbers(UPKEPT).fold(self.names, |names, [objects]| names ^ objects);
        for (table, relation) in &self.relations {
            add(of_schemas.entry(relation.schema).or_default(), *table, of_table(table, relation));
            add(&mut database, *table, of_table(table, relation));
        }
        let schemas: HashMap<u64, u64> = self.builds.iter().map(|&[build, schema, _]| (build, schema)).collect();
        let choices = numbers(FUNCTIONS).fold(self.choices, |choices, [functions]| choices ^ functions);
        let of_schema = |schema| key::combine(choices, of_schemas.get(schema).copied().unwrap_or(0));
        let mut all: HashMap<u64, u64> = schemas.iter().map(|(&build, schema)| (build, of_schema(schema))).collect();
        for [build, table, _] in &self.members {
            if let Some(guest) =
                self.relations.get(table).filter(|relation| Some(&relation.schema) != schemas.get(build))
            {
                add(all.entry(*build).or_default(), *table, of_table(table, guest));
            }
        }
        (database, all)
    }
}

impl Census {
    pub fn take() -> Self {
        // These come first. A write that they do not show yet will change them later.
        let catalog_writes = numbers(CATALOG_WRITES).next();
        let listing = Listing::read();
        let catalog = catalog_writes.map(|[writes]| key::combine(listing.names, writes) as i64);
        let marks: HashMap<(u64, u32), i64> =
            attempts::marks().into_iter().map(|(build, mark, hash)| ((build as u64, mark), hash)).collect();
        let marked = |build: u64, mark: Mark| marks.get(&(build, mark as u32)).copied();
        let ids = || listing.builds.iter().map(|&[build, ..]| build);
        let keeper = ids().min_by_key(|&build| build as i64);

        // The columns are too many to read while nothing has written to the catalog.
        let unchanged = || {
            let keeper = keeper.filter(|&keeper| catalog.is_some() && marked(keeper, Mark::Catalog) == catalog)?;
            let of_build = |build| Some((build, marked(build, Mark::Structure)? as u64));
            Some((marked(keeper, Mark::Database)? as u64, ids().map(of_build).collect::<Option<_>>()?))
        };
        let ((database, structure), activity) =
            (unchanged().unwrap_or_else(|| listing.structure()), listing.activity());
        let compare = |build: u64, mark: Mark, value: u64| Hash {
            value: value as i64,
            is_new: marked(build, mark) != Some(value as i64),
        };
        let count = |build: u64| Count {
            build: build as i64,
            structure: compare(build, Mark::Structure, structure[&build]),
            activity: compare(build, Mark::Activity, activity[&build]),
        };
        let (database, builds) =
            (compare(keeper.unwrap_or(0), Mark::Database, database), ids().map(count).collect::<Vec<_>>());
        let is_settled = !database.is_new && builds.iter().all(|count| !count.structure.is_new);
        let settled_catalog = catalog.filter(|_| is_settled && marked(keeper.unwrap_or(0), Mark::Catalog) != catalog);
        Self { database, builds, settled_catalog }
    }

    /// Keeps a mark of the whole database, with the build of the least id.
    pub fn put_mark(&self, mark: Mark, hash: i64) {
        let keeper = self.builds.iter().map(|count| count.build).min();
        if let Some(build) = keeper.filter(|&build| builds::lock(build, false) && builds::options(build).is_some()) {
            attempts::put_mark(build, mark, hash);
        }
    }
}
