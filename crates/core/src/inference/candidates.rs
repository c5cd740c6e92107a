//! References that names and types suggest and that values confirm.
//!
//! Values alone never make a join: any two serial columns overlap.

use super::names;
use hashbrown::HashMap;
use std::collections::BTreeMap;

/// The share of sampled values that the key must hold. Real data has dangling references.
pub const MIN_INCLUSION: f64 = 0.75;
/// Bounds the probes for one column.
const MAX_TARGETS: usize = 3;

pub struct Column {
    pub name: String,
    /// Only columns of one family can join.
    pub family: u32,
    /// Unrelated columns of such a type overlap, so it takes a more telling name.
    pub is_number: bool,
    /// The text of an expression, which is named after its field or its column. They follow the columns.
    pub expression: Option<String>,
}

pub struct Unique {
    pub columns: Vec<usize>,
    pub is_primary: bool,
}

pub struct Table {
    pub name: String,
    pub columns: Vec<Column>,
    pub uniques: Vec<Unique>,
}

/// Columns of table `from` that refer to a unique key of table `to`, all by position.
#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    pub from: usize,
    pub columns: Vec<usize>,
    pub to: usize,
    pub key: Vec<usize>,
}

/// Finds references. `inclusion` gives the share of a candidate's values that its key holds, or
/// `None` if there is no telling.
pub fn infer(tables: &[Table], mut inclusion: impl FnMut(&Reference) -> Option<f64>) -> Vec<Reference> {
    let mut confirm = |candidate: &Reference| inclusion(candidate).is_some_and(|share| share >= MIN_INCLUSION);
    let targets = single_targets(tables);
    let mut found = Vec::new();
    for (from, table) in tables.iter().enumerate() {
        for column in 0..table.columns.len() {
            found.extend(single_candidates(tables, &targets, from, column).into_iter().find(&mut confirm));
        }
    }
    found.extend(same_expressions(tables, &found, &mut confirm));
    let (named, unnamed) = composite_candidates(tables);
    found.extend(named.into_iter().filter(&mut confirm));
    let unnamed: Vec<_> = unnamed.into_iter().filter(&mut confirm).collect();
    let parents: Vec<_> = found.iter().chain(&unnamed).filter(|reference| reference.key.len() > 1).cloned().collect();
    found.extend(unnamed.into_iter().filter(|candidate| !joins_siblings(candidate, &parents)));
    found
}

/// Joins between the same expression of one name in several tables, such as `lower(email)`. To index
/// it twice tells of a join even if neither is unique.
fn same_expressions(
    tables: &[Table],
    found: &[Reference],
    mut confirm: impl FnMut(&Reference) -> bool,
) -> Vec<Reference> {
    let mut groups: BTreeMap<_, Vec<(usize, usize)>> = BTreeMap::new();
    for (index, table) in tables.iter().enumerate() {
        for (position, column) in table.columns.iter().enumerate() {
            let name = names::unprefixed(&column.name);
            if let Some(text) = column.expression.as_ref().filter(|_| !names::is_generic(&name)) {
                groups.entry((text, name, column.family)).or_default().push((index, position));
            }
        }
    }
    let is_unique =
        |&(table, column): &(usize, usize)| tables[table].uniques.iter().any(|unique| unique.columns == [column]);
    let refers = |&(table, column): &(usize, usize)| {
        found.iter().any(|reference| reference.from == table && reference.columns == [column])
    };
    let reference = |(from, column), (to, key)| Reference { from, columns: vec![column], to, key: vec![key] };
    let mut joins = Vec::new();
    for mut members in groups.into_values() {
        members.sort_by_key(|member| (!is_unique(member), !refers(member)));
        for (i, &member) in members.iter().enumerate().filter(|(_, member)| !refers(member)) {
            let earlier = members[..i].iter().filter(|other| other.0 != member.0).take(MAX_TARGETS);
            joins.extend(
                earlier.flat_map(|&other| [reference(member, other), reference(other, member)]).find(&mut confirm),
            );
        }
    }
    joins
}

/// Why a name stands for a key, the better reason first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    /// `user_id` for `users.id`, with the number of words left out of the table's name.
    TableAndKey(usize),
    /// `playerid` for `people.playerid`.
    Key,
    /// `country` for `countries.code`.
    Table,
}

struct Target {
    evidence: Evidence,
    table: usize,
    column: usize,
}

/// The table's keys of one column, and whether each is primary. An expression that is named after
/// one, such as `id::text`, is taken to tell rows apart too.
fn single_keys(table: &Table) -> Vec<(usize, bool)> {
    let single =
        |unique: &Unique| if let [column] = unique.columns[..] { Some((column, unique.is_primary)) } else { None };
    let mut keys: Vec<_> = table.uniques.iter().filter_map(single).collect();
    for (column, computed) in table.columns.iter().enumerate().filter(|(_, computed)| computed.expression.is_some()) {
        if keys.iter().all(|key| key.0 != column) && keys.iter().any(|key| table.columns[key.0].name == computed.name) {
            keys.push((column, false));
        }
    }
    keys
}

/// The one-column keys by the names that may stand for them.
fn single_targets(tables: &[Table]) -> HashMap<String, Vec<Target>> {
    let mut targets: HashMap<String, Vec<Target>> = HashMap::new();
    for (index, table) in tables.iter().enumerate() {
        let stems = names::stems(&table.name);
        for (column, is_primary) in single_keys(table) {
            let key = names::unprefixed(&table.columns[column].name);
            let mut add =
                |name, evidence| targets.entry(name).or_default().push(Target { evidence, table: index, column });
            for (stem, skipped) in &stems {
                let is_named = key.strip_prefix(stem.as_str()).is_some_and(names::is_generic);
                add(if is_named { key.clone() } else { format!("{stem}{key}") }, Evidence::TableAndKey(*skipped));
                if is_primary && !table.columns[column].is_number {
                    add(stem.clone(), Evidence::Table);
                }
            }
            if !names::is_generic(&key) && (is_primary || names::is_identifier(&key)) {
                add(key, Evidence::Key);
            }
        }
    }
    for targets in targets.values_mut() {
        // A name that is the key of several tables points to none of them.
        let mut holders = targets.iter().filter(|target| target.evidence == Evidence::Key).map(|target| target.table);
        if holders.next().is_some_and(|first| holders.any(|table| table != first)) {
            targets.retain(|target| target.evidence != Evidence::Key);
        }
        targets.sort_by_key(|target| (target.evidence, target.table, target.column));
    }
    targets
}

/// The keys that a column may refer to, the likeliest first.
fn single_candidates(
    tables: &[Table],
    targets: &HashMap<String, Vec<Target>>,
    from: usize,
    column: usize,
) -> Vec<Reference> {
    let (table, source) = (&tables[from], &tables[from].columns[column]);
    let mut keys = Vec::new();
    for (position, ending) in names::endings(&source.name).iter().enumerate() {
        for target in targets.get(ending).into_iter().flatten() {
            if target.table == from && table.columns[target.column].name == source.name {
                // The column is the very key that its name describes.
                return references(tables, from, column, keys);
            }
            // `total_year` is no reference to a key `year`.
            if position == 0 || !source.is_number || names::is_identifier(ending) {
                keys.push((target.table, target.column));
            }
        }
    }
    if let Some(rest) = names::plain(&source.name).strip_prefix("parent") {
        for unique in &table.uniques {
            let [key] = unique.columns[..] else { continue };
            let is_meant =
                rest == names::plain(&table.columns[key].name) || (unique.is_primary && matches!(rest, "" | "id"));
            if is_meant && key != column {
                keys.push((from, key));
            }
        }
    }
    references(tables, from, column, keys)
}

fn references(tables: &[Table], from: usize, column: usize, mut keys: Vec<(usize, usize)>) -> Vec<Reference> {
    // `lower(user_email)` means `lower(email)` sooner than `email`.
    keys.sort_by_key(|&(to, key)| tables[to].columns[key].expression != tables[from].columns[column].expression);
    let mut references = Vec::new();
    for (to, key) in keys {
        let reference = Reference { from, columns: vec![column], to, key: vec![key] };
        let is_comparable = tables[to].columns[key].family == tables[from].columns[column].family;
        if is_comparable && references.len() < MAX_TARGETS && !references.contains(&reference) {
            references.push(reference);
        }
    }
    references
}

/// Columns named like all parts of a composite key: first where a part names the key's table, then
/// where none does.
fn composite_candidates(tables: &[Table]) -> (Vec<Reference>, Vec<Reference>) {
    let by_name: Vec<HashMap<_, _>> = tables
        .iter()
        .map(|table| {
            let columns = table.columns.iter().enumerate();
            columns.map(|(i, column)| ((names::unprefixed(&column.name), column.expression.as_deref()), i)).collect()
        })
        .collect();
    let signature = |table: &Table, unique: &Unique| {
        let mut parts: Vec<_> = unique.columns.iter().map(|&i| names::unprefixed(&table.columns[i].name)).collect();
        parts.sort();
        parts
    };
    let composites = tables
        .iter()
        .enumerate()
        .flat_map(|(to, table)| table.uniques.iter().filter(|u| u.columns.len() > 1).map(move |u| (to, table, u)));
    let mut holders: HashMap<_, usize> = HashMap::new();
    for (_, table, unique) in composites.clone() {
        *holders.entry(signature(table, unique)).or_default() += 1;
    }

    let (mut named, mut unnamed) = (Vec::new(), Vec::new());
    for (to, table, unique) in composites {
        let stems: Vec<_> = names::stems(&table.name).into_iter().map(|(stem, _)| stem).collect();
        let parts: Vec<_> = unique.columns.iter().map(|&i| names::unprefixed(&table.columns[i].name)).collect();
        let is_named = parts.iter().any(|part| {
            names::is_generic(part)
                || stems.iter().any(|stem| part.strip_prefix(stem.as_str()).is_some_and(names::is_generic))
        });
        if !is_named && holders[&signature(table, unique)] > 1 {
            continue;
        }
        // In `orders (tenant_id, id)`, others know `id` as `order_id`.
        let spell = |part: &String| match names::is_generic(part) {
            true => stems.iter().map(|stem| format!("{stem}{part}")).collect(),
            false => vec![part.clone()],
        };
        let spellings: Vec<Vec<String>> = parts.iter().map(spell).collect();
        for from in (0..tables.len()).filter(|&from| from != to) {
            let find = |(spellings, &key): (&Vec<String>, &usize)| {
                let named = |form| spellings.iter().find_map(|name| by_name[from].get(&(name.clone(), form)).copied());
                let of_any_form = || {
                    let mut columns = tables[from].columns.iter();
                    columns.position(|column| {
                        column.expression.is_some() && spellings.contains(&names::unprefixed(&column.name))
                    })
                };
                let column =
                    named(table.columns[key].expression.as_deref()).or_else(|| named(None)).or_else(of_any_form)?;
                (tables[from].columns[column].family == table.columns[key].family).then_some(column)
            };
            if let Some(columns) = spellings.iter().zip(&unique.columns).map(find).collect() {
                let reference = Reference { from, columns, to, key: unique.columns.clone() };
                if is_named { &mut named } else { &mut unnamed }.push(reference);
            }
        }
    }
    (named, unnamed)
}

/// Whether both tables refer to one parent by a key that cuts across the candidate's. They then
/// record facts of the same grain side by side, and neither refers to the other.
fn joins_siblings(candidate: &Reference, parents: &[Reference]) -> bool {
    let cuts = |parent: &Reference, table: usize, columns: &[usize]| {
        let shared = parent.columns.iter().filter(|column| columns.contains(column)).count();
        parent.from == table && 0 < shared && shared < parent.columns.len()
    };
    parents
        .iter()
        .filter(|parent| cuts(parent, candidate.from, &candidate.columns))
        .any(|ours| parents.iter().any(|theirs| theirs.to == ours.to && cuts(theirs, candidate.to, &candidate.key)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each table is its name and its integer columns; those marked `*` form the primary key.
    /// `f:a` is the expression `f` that is named `a`.
    fn inferred(schema: &[&str], share: f64) -> Vec<String> {
        let table = |line: &&str| {
            let words: Vec<_> = line.split(' ').collect();
            let column = |word: &&str| {
                let word = word.trim_start_matches('*');
                let (expression, name) =
                    word.split_once(':').map_or((None, word), |(f, name)| (Some(f.to_owned()), name));
                Column { name: name.to_owned(), family: 0, is_number: true, expression }
            };
            let key: Vec<_> = (0..words.len() - 1).filter(|&i| words[i + 1].starts_with('*')).collect();
            let uniques = (!key.is_empty()).then_some(Unique { columns: key, is_primary: true }).into_iter().collect();
            Table { name: words[0].to_owned(), columns: words[1..].iter().map(column).collect(), uniques }
        };
        let tables: Vec<_> = schema.iter().map(table).collect();
        let describe = |r: &Reference| {
            let columns: Vec<_> = r.columns.iter().map(|&i| tables[r.from].columns[i].name.as_str()).collect();
            format!("{}.{}>{}", tables[r.from].name, columns.join("+"), tables[r.to].name)
        };
        infer(&tables, |_| Some(share)).iter().map(describe).collect()
    }

    #[test]
    fn names_suggest_and_values_decide() {
        let schema = ["users *id", "posts *id owneruserid parentid typeid users"];
        assert_eq!(inferred(&schema, 0.85), ["posts.owneruserid>users", "posts.parentid>posts"]);
        assert!(inferred(&schema, 0.5).is_empty());
    }

    #[test]
    fn overlapping_ids_stay_apart() {
        assert!(inferred(&["a *id", "b *id", "c *record_id", "d *record_id", "e record_id"], 1.0).is_empty());
    }

    #[test]
    fn a_key_name_points_to_its_own_table() {
        let schema = ["profiles *user_id", "users *user_id", "visits user_id"];
        assert_eq!(inferred(&schema, 1.0), ["profiles.user_id>users", "visits.user_id>users"]);
        assert_eq!(inferred(&["customer *c_custkey", "orders o_custkey"], 1.0), ["orders.o_custkey>customer"]);
    }

    #[test]
    fn expressions_refer_as_columns_do() {
        assert_eq!(inferred(&["users *id f:id", "events field:user_id"], 1.0), ["events.user_id>users"]);
        assert_eq!(inferred(&["orders *tenant *id", "lines tenant f:order_id"], 1.0), ["lines.tenant+order_id>orders"]);
        assert!(inferred(&["codes *promo_code f:promo_code"], 1.0).is_empty());
    }

    #[test]
    fn the_same_expression_joins_itself() {
        let schema = ["a email f:email f:name", "b email f:email f:name", "c g:email f:email"];
        assert_eq!(inferred(&schema, 1.0), ["b.email>a", "c.email>a"]);
        assert!(inferred(&schema, 0.5).is_empty());
    }

    #[test]
    fn composite_keys() {
        let tenants = ["orders *tenant *id", "lines *tenant *id order_id"];
        assert_eq!(inferred(&tenants, 1.0), ["lines.tenant+order_id>orders"]);
        let siblings = ["shifts *day *site", "hours *day *worker site", "meals day worker site"];
        assert_eq!(inferred(&siblings, 1.0), ["hours.day+site>shifts", "meals.day+site>shifts"]);
    }
}
