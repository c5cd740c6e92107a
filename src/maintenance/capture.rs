//! The trigger function: from a changed row to its keys.
//!
//! All that it records follows from the table that it fires on, so it can affect no other's state.

use super::buffer::{self, Target};
use super::{commit, triggers};
use crate::cache::binding::Binding;
use crate::cache::{TableState, lookup};
use crate::pg::data::cells::{self, KeyType};
use crate::pg::entry::trigger::{Event, Row, trigger_function};
use crate::reason::Reason;
use crate::store::log::Source;
use crate::store::origin::Origin;
use crate::store::{Membership, read};
use hashbrown::HashMap;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use tkhist_core::key::{self, Key};

const MOST_TABLES: usize = 4096;

/// Makes a table's keys as one build does.
struct Reader {
    target: Target,
    /// The columns of each key; none if one was dropped or changed.
    keys: Vec<Vec<(i16, KeyType)>>,
}

struct Known {
    /// The cache makes a new list after any change to the table or its state.
    memberships: Arc<[Membership]>,
    readers: Rc<[Reader]>,
}

thread_local! {
    /// Never borrowed across a call into PostgreSQL.
    static KNOWN: RefCell<HashMap<Oid, Known>> = RefCell::default();
}

trigger_function! {
    fn tkhist_note_change(firing) {
        // A table has one trigger of each name, so no row counts twice.
        match firing.event() {
            Event::Row { old, new } if firing.name() == triggers::FOR_ROWS => {
                readers(firing.table()).iter().for_each(|reader| reader.note(old, new));
            }
            Event::Truncate if firing.name() == triggers::FOR_TRUNCATE => {
                for reader in readers(firing.table()).iter() {
                    commit::listen();
                    buffer::note(reader.target, |changes| changes.truncate(0.0));
                }
            }
            _ => {}
        }
    }
}

/// Stands for the columns and types that a table's keys are made from.
pub fn layout(origin: &Origin) -> i64 {
    let add_column = |hash: Key, number: &i16| {
        let attribute = origin.attributes.iter().find(|attribute| attribute.number == *number);
        let (type_id, collation) = attribute.map_or((0, 0), |attribute| (attribute.type_id, attribute.collation));
        [*number as u64, type_id.into(), collation.into()].into_iter().fold(hash, key::combine)
    };
    origin.keys.iter().fold(origin.row_type.into(), |hash, key| key.iter().fold(key::mix(hash), add_column)) as i64
}

fn readers(table: Oid) -> Rc<[Reader]> {
    let Ok(memberships) = lookup::memberships(table) else { return Rc::default() };
    let recall = |known: &HashMap<Oid, Known>| {
        known
            .get(&table)
            .filter(|known| Arc::ptr_eq(&known.memberships, &memberships))
            .map(|known| known.readers.clone())
    };
    if let Some(readers) = KNOWN.with_borrow(recall) {
        return readers;
    }
    let open = |memberships: &[Membership]| {
        let readers = memberships.iter().filter_map(|membership| Reader::open(table, membership).transpose());
        readers.collect::<Result<Rc<[Reader]>, read::Busy>>()
    };
    // A fold may have replaced the state a moment ago, before its message has come.
    let readers = open(&memberships).or_else(|_| open(&read::memberships(table)?));
    let Ok(readers) = readers else { return Rc::default() };
    KNOWN.with_borrow_mut(|known| {
        if known.len() >= MOST_TABLES {
            known.clear();
        }
        known.insert(table, Known { memberships, readers: readers.clone() });
    });
    readers
}

impl Reader {
    /// `None` if the state does not describe this table's rows.
    fn open(table: Oid, membership: &Membership) -> Result<Option<Self>, read::Busy> {
        match TableState::open(membership.address) {
            Ok(state) => Ok(Self::new(table, membership.root(), &state)),
            Err(Reason::Busy | Reason::MemoryFull) => Err(read::Busy),
            Err(_) => Ok(None),
        }
    }

    fn new(table: Oid, root: Oid, state: &TableState) -> Option<Self> {
        let (origin, binding) = (state.origin(), Binding::new(table, root, &state.described)?);
        let part = origin.part_index(table)?;
        // The planner leaves a partition that the sample does not show to PostgreSQL.
        if let Some(column) = binding.part_column {
            state.table().columns[column].code_of_word(state.table().arrays, part as i64)?;
        }
        let column = |&own: &i16| {
            let in_root = binding.number_in_root(own)?;
            let attribute = origin.attributes.iter().find(|attribute| attribute.number == in_root)?;
            Some((own, KeyType::new(attribute.type_id.into(), attribute.collation.into())?))
        };
        let key = |columns: &Option<Vec<i16>>| columns.as_ref()?.iter().map(column).collect::<Option<Vec<_>>>();
        let keys: Vec<_> = binding.keys.iter().map(|columns| key(columns).unwrap_or_default()).collect();
        let source = Source { build: state.address.build, root, part: table, layout: layout(origin) };
        let target =
            Target { source, keys: keys.len(), table_rows: state.table().rows, part_rows: origin.parts[part].rows };
        Some(Self { target, keys })
    }

    fn note(&self, old: Option<Row<'_>>, new: Option<Row<'_>>) {
        let (old, new) = (old.map(|row| self.keys_of(row)), new.map(|row| self.keys_of(row)));
        if old != new {
            commit::listen();
            buffer::note(self.target, |changes| {
                old.inspect(|keys| changes.delete(keys));
                new.inspect(|keys| changes.insert(keys));
            });
        }
    }

    fn keys_of(&self, row: Row<'_>) -> Vec<Option<Key>> {
        // SAFETY: the binding vouches that the column has the type that the key was made for.
        let part = |(number, part): &(i16, KeyType)| Some(unsafe { part.key(row.get(*number)?) });
        self.keys.iter().map(|columns| cells::composite_key(columns.iter().map(part))).collect()
    }
}
