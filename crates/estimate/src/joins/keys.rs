//! Finds the keys that a query joins, and gives a top-k histogram to each that has no stored one.
//!
//! It goes by equalities rather than clauses, because they also show what a constant has made redundant,
//! and what holds only through a third table.

use crate::Level;
use crate::query::{Column, Expression, ExpressionId, JoinKind, Set};
use crate::scans::Values;
use std::rc::Rc;
use tkhist_core::bits::ones;
use tkhist_core::estimate::{Distribution, Filter, JoinKey, TopK};
use tkhist_core::synopsis::Domain;

/// Keys that inner joins make equal.
pub struct Class<'a> {
    /// Its number in JTKH.
    pub number: usize,
    pub domain: Domain<'a>,
    pub members: Set,
    /// Those that need a join clause: one for each column of the key without a constant.
    pub equalities: Vec<usize>,
}

/// The key that a special join is on.
pub struct Link<'a> {
    pub domain: Domain<'a>,
    pub outer: JoinKey,
    pub inner: JoinKey,
    /// The relations that have the outer key, or one that equals it.
    pub outer_relations: Set,
    /// Those that equate its columns.
    pub conditions: Vec<ExpressionId>,
}

impl Link<'_> {
    pub fn relations(&self) -> Set {
        self.outer_relations | 1 << self.inner.relation
    }
}

/// A key in use, and the expressions that it is made of.
pub struct Keyed<'a> {
    pub key: JoinKey,
    pub domain: Domain<'a>,
    pub operands: Vec<Expression>,
}

#[derive(Default)]
pub struct Keys<'a> {
    pub classes: Vec<Class<'a>>,
    pub in_use: Vec<Keyed<'a>>,
    /// For each relation, those that anything joins it to.
    pub neighbours: Vec<Set>,
    /// Whether the classes stand for every join clause.
    pub join_everything: bool,
    values: Vec<(Expression, Option<Rc<Values<'a>>>)>,
}

impl<'a> Keys<'a> {
    /// The classes that join one set to the other.
    pub fn between(&self, sides: [Set; 2]) -> impl Iterator<Item = &Class<'a>> + Clone {
        self.classes.iter().filter(move |class| sides.iter().all(|side| class.members & side != 0))
    }
}

/// Stored keys of one domain whose columns are in the same equalities, on the same side of all special joins.
struct Group {
    signature: (usize, Vec<usize>, Option<usize>),
    keys: Vec<(JoinKey, Vec<Expression>)>,
}

impl<'a> Level<'a> {
    pub(crate) fn find_classes(&mut self) {
        let query = self.query.clone();
        let free = || query.equalities.iter().enumerate().filter(|(_, equality)| !equality.has_constant);
        let mut groups = self.stored_groups();
        // The largest group on each equality takes in the members that no other has.
        groups.sort_by_key(|group| std::cmp::Reverse(group.keys.len()));
        for Group { signature: (_, equalities, scope), keys } in groups.into_iter().filter(|group| group.keys.len() > 1)
        {
            // The referenced table knows best which keys a constant leaves.
            let first = keys.iter().map(|&(key, _)| key).max_by_key(|&key| self.jtkh.top_k(key).is_unique);
            let Some((first, domain)) = first.and_then(|key| Some((key, self.host.domain(key.relation, key.key)?)))
            else {
                continue;
            };
            let mut members: Vec<JoinKey> = keys.iter().map(|&(key, _)| key).collect();
            if let [equality] = equalities[..] {
                let others =
                    self.loose_members(equality, scope, members.iter().fold(0, |set, key| set | 1 << key.relation));
                members.extend(
                    self.comparable(&keys[0].1[0], others).iter().filter_map(|other| self.key_on(other, domain)),
                );
            }
            self.joins.keys.in_use.extend(keys.into_iter().map(|(key, operands)| Keyed { key, domain, operands }));
            let class = self.add_class(domain, &members, &equalities);
            self.fix_keys(class, first);
        }
        for (position, equality) in free() {
            for scope in equality.members.iter().filter_map(|member| Some(query.scope(member.relation()?))) {
                let members = self.loose_members(position, scope, 0);
                if let Some((domain, keys)) = self.keys_for(&members) {
                    self.add_class(domain, &keys, &[position]);
                }
            }
        }

        let joined = free().map(|(_, equality)| crate::query::reads(&equality.members));
        let joined: Vec<Set> = joined.chain(query.conditions.iter().map(|condition| condition.required)).collect();
        let neighbours =
            |relation: usize| joined.iter().filter(|&set| set & 1 << relation != 0).fold(0, |all, set| all | set);
        let keys = &mut self.joins.keys;
        keys.neighbours = (0..query.relations.len()).map(neighbours).collect();
        keys.join_everything = query.conditions.is_empty()
            && free().zip(&joined).all(|((position, _), &all)| {
                all.is_power_of_two()
                    || keys.classes.iter().any(|class| class.members == all && class.equalities.contains(&position))
            });
    }

    fn stored_groups(&self) -> Vec<Group> {
        let (query, mut groups) = (&self.query, Vec::<Group>::new());
        for table in self.scans.iter().filter_map(|scan| scan.table.as_ref()) {
            let relation = table.relation;
            for (key, stored) in table.plain().keys() {
                let member =
                    |&number: &i16| query.equality_of(|member| member.column() == Some(Column { relation, number }));
                let Some(members) = stored.columns.iter().map(member).collect::<Option<Vec<_>>>() else { continue };
                // With a constant for the whole key, each table is filtered to it, and nothing is left to join.
                if members.iter().all(|&(equality, _)| query.equalities[equality].has_constant) {
                    continue;
                }
                let (equalities, operands) =
                    members.into_iter().map(|(equality, member)| (equality, member.clone())).unzip();
                let (signature, key) =
                    ((stored.domain, equalities, query.scope(relation)), (JoinKey { relation, key }, operands));
                match groups.iter_mut().find(|group| group.signature == signature) {
                    Some(group) => group.keys.push(key),
                    None => groups.push(Group { signature, keys: vec![key] }),
                }
            }
        }
        groups
    }

    /// The members of an equality within a scope that no class has, one for each relation that is not `taken`.
    fn loose_members(&self, equality: usize, scope: Option<usize>, taken: Set) -> Vec<Expression> {
        let classes = self.joins.keys.classes.iter().filter(|class| class.equalities.contains(&equality));
        let mut taken = classes.fold(taken, |taken, class| taken | class.members);
        let is_loose = |member: &&Expression| {
            let is_new = member.relation().is_some_and(|relation| self.query.scope(relation) == scope)
                && member.reads & taken == 0;
            taken |= if is_new { member.reads } else { 0 };
            is_new
        };
        self.query.equalities[equality].members.iter().filter(is_loose).cloned().collect()
    }

    fn add_class(&mut self, domain: Domain<'a>, keys: &[JoinKey], equalities: &[usize]) -> usize {
        let column_bits = equalities.iter().fold(0, |bits, equality| bits | 1 << (equality % 64));
        let number = self.jtkh.add_class(domain, keys, column_bits);
        let members = self.jtkh.join_keys(number).fold(0, |set, key| set | 1 << key.relation);
        let equalities =
            equalities.iter().copied().filter(|&equality| !self.query.equalities[equality].has_constant).collect();
        self.joins.keys.classes.push(Class { number, domain, members, equalities });
        number
    }

    /// Tells JTKH of the columns of a stored composite key that equal a constant.
    pub(crate) fn fix_keys(&mut self, class: usize, key: JoinKey) {
        let Some(table) = self.table(key.relation) else { return };
        let operands =
            self.joins.keys.in_use.iter().filter(|keyed| keyed.key == key).take(1).flat_map(|keyed| &keyed.operands);
        let numbers = operands
            .filter(|operand| self.query.is_fixed(operand))
            .filter_map(|operand| Some(operand.column()?.number));
        let filters = numbers.filter_map(|number| table.fixed.iter().find(|fixed| fixed.number == number));
        let filters: Vec<Filter> = filters.map(|fixed| fixed.filter.clone()).collect();
        if !filters.is_empty() {
            self.jtkh.fix_keys(class, key, &Filter::All(filters));
        }
    }

    /// Those of `others` whose values have the same keys as those of `first`.
    fn comparable(&self, first: &Expression, mut others: Vec<Expression>) -> Vec<Expression> {
        let family = (!others.is_empty()).then(|| self.host.key_family(first.id)).flatten();
        others.retain(|other| family.is_some() && self.host.key_family(other.id) == family);
        others
    }

    /// Keys on one domain for at least two of some expressions that are equal.
    fn keys_for(&mut self, operands: &[Expression]) -> Option<(Domain<'a>, Vec<JoinKey>)> {
        let operands = self.comparable(operands.get(1)?, operands.to_vec());
        // A relation without state is the likeliest to have no values, and then a table need not be asked.
        let (mut known, mut left) = (Vec::new(), operands.len());
        let (tables, others): (Vec<_>, Vec<_>) =
            operands.iter().partition(|one| one.relation().and_then(|r| self.table(r)).is_some());
        for operand in others.into_iter().chain(tables) {
            if known.len() + left > 1 {
                known.extend(self.known_values(operand).map(|values| (operand, values)));
            }
            left -= 1;
        }
        known.get(1)?;
        let domain = Distribution::common_domain(
            self.arena,
            &known.iter().map(|(_, values)| &values.distribution).collect::<Vec<_>>(),
        );
        let keys: Vec<JoinKey> = known.iter().filter_map(|(operand, _)| self.key_on(operand, domain)).collect();
        (keys.len() > 1).then_some((domain, keys))
    }

    fn known_values(&mut self, operand: &Expression) -> Option<Rc<Values<'a>>> {
        if let Some((_, values)) = self.joins.keys.values.iter().find(|(known, _)| known.is(operand)) {
            return values.clone();
        }
        let values = self.values(operand).map(Rc::new);
        self.joins.keys.values.push((operand.clone(), values.clone()));
        values
    }

    /// The key that an expression is on a domain.
    fn key_on(&mut self, operand: &Expression, domain: Domain<'a>) -> Option<JoinKey> {
        let is_it =
            |keyed: &&Keyed| keyed.domain.is(domain) && matches!(&keyed.operands[..], [only] if only.is(operand));
        if let Some(keyed) = self.joins.keys.in_use.iter().find(is_it) {
            return Some(keyed.key);
        }
        let (relation, values) = (operand.relation()?, self.known_values(operand)?);
        let key = match (values.stored_key, self.table(relation)) {
            (Some(key), _) if values.distribution.domain.is(domain) => JoinKey { relation, key },
            (_, table) => {
                let mut top_k = TopK::new(self.arena, &values.distribution.onto(domain));
                if let Some(table) = table {
                    let ((codes, slots), moved) =
                        (values.coding.as_ref()?, values.distribution.domain.slots_in(domain));
                    let slots: Vec<u16> = slots.iter().map(|&slot| moved[slot] as u16).collect();
                    top_k = top_k.with_sample(self.arena, table.synopsis, *codes, &slots);
                }
                self.jtkh.add_key(relation, top_k)
            }
        };
        self.joins.keys.in_use.push(Keyed { key, domain, operands: vec![operand.clone()] });
        Some(key)
    }

    /// How the values of an expression fall among the rows of a set.
    pub(crate) fn distribution(&mut self, set: Set, expression: &Expression) -> Option<Distribution<'a>> {
        let (size, rows, relation) = (self.size(set), self.rows(set), expression.relation()?);
        let in_class = |keyed: &&Keyed| {
            let is_member = |class: &Class| self.jtkh.key_in(class.number, relation) == Some(keyed.key);
            matches!(&keyed.operands[..], [only] if only.is(expression))
                && self.joins.keys.between([1 << relation, set & !(1 << relation)]).any(is_member)
        };
        let joined = self.joins.keys.in_use.iter().find(in_class).map(|keyed| keyed.domain);
        let domain = joined.or_else(|| Some(self.known_values(expression)?.distribution.domain))?;
        let key = self.key_on(expression, domain)?;
        let distribution = self.jtkh.distribution(size.keyed | 1 << relation, key, domain, rows);
        let is_blind =
            self.table(relation).is_some_and(|table| table.is_blind) && !self.joins.probed.contains(&(1 << relation));
        Some(if is_blind { distribution.as_guess() } else { distribution })
    }

    /// The conditions of a special join, and the key with the most columns that they equate.
    pub(crate) fn find_link(&mut self, position: usize) -> (Vec<Expression>, Option<Link<'a>>) {
        let (query, join) = (self.query.clone(), self.query.special_joins[position]);
        let conditions = query.conditions.iter().filter(|condition| condition.special_join == Some(position));
        let mut conditions: Vec<Expression> = conditions.map(|condition| condition.expression.clone()).collect();
        if join.kind == JoinKind::Semi {
            conditions.extend(
                (0..query.equalities.len()).filter_map(|equality| self.clause(equality, [join.outer, join.inner])),
            );
        }
        // JTKH joins a row's optional parts to it first, which only the outer side of a LEFT join allows.
        let nullable = query.special_joins[..position].iter().fold(0, |all, lower| all | lower.inner);
        let usable =
            [if join.kind == JoinKind::Left { !join.inner } else { !join.inner & !nullable }, join.inner & !nullable];
        let oriented = |condition: &Expression| {
            let [a, b] = condition.equated()?.clone();
            let fits = |sides: &[Expression; 2]| {
                (0..2).all(|i| sides[i].reads.is_power_of_two() && sides[i].reads & usable[i] != 0)
            };
            Some((condition.id, [[a.clone(), b.clone()], [b, a]].into_iter().find(fits)?))
        };
        let equated: Vec<_> = conditions.iter().filter_map(oriented).collect();
        let mut free = equated.iter().filter(|(_, [outer, _])| !query.is_fixed(outer));
        let found = self.stored_link(&equated).or_else(|| {
            free.find_map(|(id, operands)| {
                let (domain, keys) = self.keys_for(operands)?;
                let [a, b] = [keys[0], keys[1]];
                Some((domain, if a.relation == operands[0].relation()? { [a, b] } else { [b, a] }, vec![*id]))
            })
        });
        let link = found.map(|(domain, [outer, inner], conditions)| {
            let is_new = self
                .joins
                .keys
                .classes
                .iter()
                .all(|class| self.jtkh.key_in(class.number, outer.relation) != Some(outer));
            let class = self.jtkh.class_for(domain, outer);
            if is_new {
                self.fix_keys(class, outer);
            }
            self.jtkh.link(domain, [outer, inner]);
            let outer_relations = self.jtkh.join_keys(class).fold(0, |set, key| set | 1 << key.relation);
            Link { domain, outer, inner, outer_relations, conditions }
        });
        (conditions, link)
    }

    /// `equated` has the outer and the inner operand of each condition.
    fn stored_link(
        &mut self,
        equated: &[(ExpressionId, [Expression; 2])],
    ) -> Option<(Domain<'a>, [JoinKey; 2], Vec<ExpressionId>)> {
        let query = self.query.clone();
        let sides = |side: usize| {
            let tables = ones(equated.iter().fold(0, |all, (_, operands)| all | operands[side].reads))
                .filter_map(|r| self.table(r));
            tables.flat_map(|table| {
                let keys = query.table(table.relation).into_iter().flat_map(|plain| plain.keys());
                keys.map(move |(key, stored)| (JoinKey { relation: table.relation, key }, stored))
            })
        };
        // A column of the key needs a condition, or a constant on both sides.
        let part = |columns: [Column; 2]| {
            let is_here =
                |operands: &[Expression; 2]| (0..2).all(|side| operands[side].column() == Some(columns[side]));
            let fixed = |column| {
                Some(query.equality_of(|member| member.column() == Some(column))?.1).filter(|one| query.is_fixed(one))
            };
            let condition = equated
                .iter()
                .find(|(_, operands)| is_here(operands))
                .map(|(id, operands)| (Some(*id), operands.clone()));
            condition.or_else(|| Some((None, [fixed(columns[0])?.clone(), fixed(columns[1])?.clone()])))
        };
        let pairs = sides(0)
            .flat_map(|outer| sides(1).map(move |inner| [outer, inner]))
            .filter(|[a, b]| a.1.domain == b.1.domain);
        let links = pairs.filter_map(|[(outer, a), (inner, b)]| {
            let columns = a.columns.iter().zip(&b.columns).map(|(&a, &b)| {
                [(outer, a), (inner, b)].map(|(key, number)| Column { relation: key.relation, number })
            });
            let parts: Vec<_> = columns.map(part).collect::<Option<_>>()?;
            parts.iter().any(|(_, [outer, _])| !query.is_fixed(outer)).then_some(([outer, inner], parts))
        });
        let (keys, parts) = links.max_by_key(|(_, parts)| parts.len())?;
        let domain = self.host.domain(keys[0].relation, keys[0].key)?;
        for (side, key) in keys.into_iter().enumerate() {
            let operands = parts.iter().map(|(_, operands)| operands[side].clone()).collect();
            self.joins.keys.in_use.push(Keyed { key, domain, operands });
        }
        Some((domain, keys, parts.into_iter().filter_map(|(id, _)| id).collect()))
    }
}
