//! Which of a table's columns, as they are now, its state still describes.

use super::turnover::Turnover;
use crate::pg::schema::relation::{self, Relation};
use crate::pg::schema::{catalog, inheritance, types};
use crate::store::origin::{Activity, Attribute, Computed, Described, Origin, PART_COLUMN, Part};
use pgrx::pg_sys::Oid;

pub struct Binding {
    /// For each column of the synopsis, its number in this table, unless it was dropped or changed.
    pub columns: Vec<Option<i16>>,
    /// For each key of the synopsis, its columns in this table, unless one was dropped or changed.
    pub keys: Vec<Option<Vec<i16>>>,
    /// For each column that is still described, its number in this table and in the root.
    numbers: Vec<(i16, i16)>,
    /// The expressions that still have their columns. Each has one number in all tables.
    pub computed: Vec<Computed>,
    pub part_column: Option<usize>,
    pub is_whole: bool,
}

impl Binding {
    /// `None` unless `table` is `root`, whose state is described, or still inherits from it.
    pub fn new(
        table: Oid,
        root: Oid,
        described: &Described,
        turnover: fn(&Part, &Activity) -> Option<Turnover>,
    ) -> Option<Self> {
        let origin = &described.origin;
        if catalog::class(root)?.reltype.to_u32() != origin.row_type || !belongs_to(table, root) {
            return None;
        }
        // ALTER COLUMN TYPE ... USING can change every value and keep the type. It leaves a newer
        // definition of the column, and none of the old rows.
        let rewritten = rewritten_part(origin, root);
        let is_converted = |number: i16| {
            rewritten.is_some_and(|(part, now)| {
                relation::attribute_writer(root, number).is_none_or(part.horizon.newer())
                    && turnover(part, &now).is_none_or(|turnover| turnover.older == 0.0)
            })
        };
        // An open table has all its columns at hand, which spares a new session a lookup for each.
        let forms = Relation::open_briefly(root).map(|root| root.attributes());
        let in_root = |number: i16| match &forms {
            Some(forms) => {
                forms.get((number as usize).wrapping_sub(1)).filter(|form| !form.attisdropped).map(Attribute::of)
            }
            None => Attribute::current(root, number),
        };
        let bind = |stored: &Attribute| {
            let table_number = if table == root {
                stored.number
            } else {
                catalog::column_number(table, &catalog::column_name(root, stored.number)?)?
            };
            let in_root = in_root(stored.number)?;
            let in_table = if table == root { in_root } else { Attribute::current(table, table_number)? };
            let has_type = |now: Attribute| (now.type_id, now.collation) == (stored.type_id, stored.collation);
            (has_type(in_root) && has_type(in_table) && !is_converted(stored.number))
                .then_some((table_number, stored.number))
        };
        let mut numbers: Vec<(i16, i16)> =
            origin.attributes.iter().filter(|attribute| attribute.number > 0).filter_map(bind).collect();
        let is_bound = |computed: &&Computed| {
            computed.formula.inputs.iter().all(|input| numbers.iter().any(|(_, in_root)| in_root == input))
                && origin.attribute(computed.number).is_some_and(|result| types::exists(result.type_id.into()))
        };
        let computed: Vec<Computed> = origin.computed.iter().filter(is_bound).cloned().collect();
        numbers.extend(computed.iter().map(|computed| (computed.number, computed.number)));
        let own_number =
            |number: i16| numbers.iter().find(|(_, in_root)| *in_root == number).map(|&(table_number, _)| table_number);
        let sources = described.table.columns.iter().map(|column| origin.columns[usize::from(column.source)]);
        Some(Self {
            columns: sources.clone().map(own_number).collect(),
            keys: origin.keys.iter().map(|key| key.iter().copied().map(own_number).collect()).collect(),
            part_column: sources.into_iter().position(|number| number == PART_COLUMN),
            is_whole: numbers.len() == origin.attributes.len(),
            numbers,
            computed,
        })
    }

    /// The column of the synopsis that describes this attribute.
    pub fn column(&self, number: i16) -> Option<usize> {
        self.columns.iter().position(|&column| column == Some(number))
    }

    pub fn own_number(&self, in_root: i16) -> Option<i16> {
        self.numbers.iter().find(|(_, number)| *number == in_root).map(|&(in_table, _)| in_table)
    }

    pub fn number_in_root(&self, number: i16) -> Option<i16> {
        self.numbers.iter().find(|(in_table, _)| *in_table == number).map(|&(_, in_root)| in_root)
    }
}

fn belongs_to(table: Oid, root: Oid) -> bool {
    std::iter::successors(Some(table), |&table| inheritance::parent(table)).any(|ancestor| ancestor == root)
}

/// ALTER TABLE rewrites all parts or none, so the first that has rows speaks for them.
fn rewritten_part(origin: &Origin, root: Oid) -> Option<(&Part, Activity)> {
    let mut parts = origin.parts.iter().filter(|part| part.rows > 0.0 && part.activity.file != 0);
    let part = parts.find(|part| belongs_to(part.table.into(), root))?;
    let is_rewritten = catalog::class(part.table.into())?.relfilenode.to_u32() != part.activity.file;
    is_rewritten.then(|| Some((part, Activity::current(part.table.into())?)))?
}
