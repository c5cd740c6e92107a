//! The trigger function: from a changed row to its keys.
//!
//! All that it records follows from the table that it fires on, so it can affect no other's state.

use super::{commit, triggers};
use crate::cache::lookup;
use crate::pg::data::cells::{self, KeyType, Typed};
use crate::pg::entry::trigger::{Event, Row, trigger_function};
use crate::pg::process::memory::Scratch;
use crate::pg::schema::catalog;
use crate::store::buffer::{self, Target};
use crate::store::log::Source;
use crate::store::{Membership, read};
use crate::terms::computation::Computation;
use hashbrown::HashMap;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use tkhist_core::format;
use tkhist_core::key::Key;
use tkhist_core::synopsis::{Table, TableDescription};

const MOST_TABLES: usize = 4096;

/// Makes a table's keys as one build does.
struct Reader {
    target: Target,
    /// The columns of each key; none if one was dropped or changed.
    keys: Vec<Vec<(i16, KeyType)>>,
    /// The expressions among those columns, and the number here of each column of the root that they read.
    computed: Vec<(i16, Computation)>,
    inputs: Vec<(i16, i16)>,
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
        match firing.event() {
            Event::Row { old, new } if triggers::ROWS.counts(&firing) => {
                readers(firing.table()).iter().for_each(|reader| reader.note(old, new));
            }
            Event::Truncate if triggers::TRUNCATE.counts(&firing) => {
                for reader in readers(firing.table()).iter() {
                    commit::listen();
                    buffer::note(reader.target, |changes| changes.truncate(0.0));
                }
            }
            _ => {}
        }
    }
}

fn readers(table: Oid) -> Rc<[Reader]> {
    let Ok(memberships) = lookup::memberships(table) else { return Rc::default() };
    let recall = |known: &HashMap<Oid, Known>| {
        known
            .get(&table)
            .filter(|known| Arc::ptr_eq(&known.memberships, &memberships))
            .map(|known| known.readers.clone())
    };
    if let Some(readers) = KNOWN.with_borrow(recall).filter(|readers| readers.iter().all(Reader::has_same_owner)) {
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
        // The state is read from disk, so that no change is lost while shared memory is full.
        let read = |row: read::Stored<'_>| Self::new(table, membership, &row);
        read::stored(membership.address, read)?.ok_or(read::Busy)
    }

    fn new(table: Oid, membership: &Membership, stored: &read::Stored<'_>) -> Option<Self> {
        let (root, described) = (membership.root(), stored.describe().ok()?);
        let (origin, binding) = (&described.origin, lookup::bind(table, root, &described)?);
        let part = origin.part_index(table)?;
        // The planner leaves a partition that the sample does not show to PostgreSQL.
        if let Some(column) = binding.part_column.filter(|_| origin.parts[part].rows == 0.0) {
            let blob = stored.blob();
            let description: TableDescription = format::verify(&blob).ok()?;
            description.columns[column].code_of_word(Table::new(&description, &blob).arrays, part as i64)?;
        }
        let computed =
            binding.computed.iter().filter_map(|computed| Some((computed.number, computed.computation(root)?)));
        let computed: Vec<_> = computed.collect();
        let inputs = computed.iter().flat_map(|(_, computation)| computation.term.inputs());
        let inputs = inputs.filter_map(|&number| Some((number, binding.own_number(number)?))).collect();
        let column = |&number_here: &i16| {
            if number_here <= 0 && computed.iter().all(|(number, _)| *number != number_here) {
                return None;
            }
            let attribute = origin.attribute(binding.number_in_root(number_here)?)?;
            Some((number_here, KeyType::new(attribute.type_id.into(), attribute.collation.into())?))
        };
        let key = |columns: &Option<Vec<i16>>| columns.as_ref()?.iter().map(column).collect::<Option<Vec<_>>>();
        let keys: Vec<_> = binding.keys.iter().map(|columns| key(columns).unwrap_or_default()).collect();
        let source = Source { build: membership.address.build, root, part: table, layout: origin.key_signature() };
        let target =
            Target { source, keys: keys.len(), table_rows: described.table.rows, part_rows: origin.parts[part].rows };
        Some(Self { target, keys, computed, inputs })
    }

    /// A partition is not told when its root gets another owner.
    fn has_same_owner(&self) -> bool {
        self.computed.iter().all(|(_, computation)| catalog::owner(self.target.source.root) == Some(computation.owner))
    }

    fn note(&self, old: Option<Row<'_>>, new: Option<Row<'_>>) {
        let [old, new] = self.keys_of([old, new]);
        if old != new {
            commit::listen();
            buffer::note(self.target, |changes| {
                old.inspect(|keys| changes.delete(keys));
                new.inspect(|keys| changes.insert(keys));
            });
        }
    }

    fn keys_of(&self, rows: [Option<Row<'_>>; 2]) -> [Option<Vec<Option<Key>>>; 2] {
        if self.computed.is_empty() {
            return rows.map(|row| row.map(|row| self.keys_from(|number| row.get(number))));
        }
        let (memory, present): (_, Vec<Row<'_>>) = (Scratch::new(), rows.into_iter().flatten().collect());
        let input = |row: usize, number: i16| present[row].get(self.inputs.iter().find(|input| input.0 == number)?.1);
        let values: Vec<_> =
            self.computed.iter().map(|(_, computation)| computation.run(present.len(), input, &memory)).collect();
        let value = |row: usize, number: i16| match self.computed.iter().position(|computed| computed.0 == number) {
            Some(expression) => values[expression][row],
            None => present[row].get(number),
        };
        let mut keys = (0..present.len()).map(|row| self.keys_from(|number| value(row, number)));
        rows.map(|row| row.and_then(|_| keys.next()))
    }

    fn keys_from<'v>(&self, value: impl Fn(i16) -> Option<Typed<'v>>) -> Vec<Option<Key>> {
        let part = |(number, part): &(i16, KeyType)| Some(part.key_of(value(*number)?));
        self.keys.iter().map(|columns| cells::composite_key(columns.iter().map(part))).collect()
    }
}
