//! From the equalities between two tables to keys, and from joins to templates.

/// Splits the equalities between two tables, as pairs of columns, into keys. They form one
/// composite key unless the `known` keys of the two tables account for all of them.
pub fn split<T: Clone + PartialEq>(pairs: &[(T, T)], known_left: &[&[T]], known_right: &[&[T]]) -> Vec<Vec<(T, T)>> {
    let mut parts: Vec<Vec<(T, T)>> = Vec::new();
    for left in known_left {
        for right in known_right.iter().filter(|right| right.len() == left.len()) {
            let part: Vec<_> = pairs.iter().filter(|(l, r)| left.contains(l) && right.contains(r)).cloned().collect();
            if part.len() == left.len() && is_key(&part) && !parts.contains(&part) {
                parts.push(part);
            }
        }
    }
    if !parts.iter().any(|part| part.len() == pairs.len())
        && pairs.iter().all(|pair| parts.iter().any(|part| part.contains(pair)))
    {
        parts
    } else if is_key(pairs) {
        vec![pairs.to_vec()]
    } else {
        pairs.iter().map(|pair| vec![pair.clone()]).collect()
    }
}

/// A key holds no column twice.
fn is_key<T: PartialEq>(pairs: &[(T, T)]) -> bool {
    pairs.iter().enumerate().all(|(i, a)| pairs[..i].iter().all(|b| a.0 != b.0 && a.1 != b.1))
}

/// The connected components of a graph.
pub fn components<T: PartialEq>(edges: impl IntoIterator<Item = [T; 2]>) -> Vec<Vec<T>> {
    let mut components: Vec<Vec<T>> = Vec::new();
    for edge in edges {
        let touched = components.extract_if(.., |component| edge.iter().any(|node| component.contains(node)));
        let mut merged: Vec<T> = touched.flatten().collect();
        for node in edge {
            if !merged.contains(&node) {
                merged.push(node);
            }
        }
        components.push(merged);
    }
    components
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equalities_form_one_key_unless_all_parts_are_known() {
        let pairs = [(1, 5), (2, 6)];
        assert_eq!(split(&pairs, &[], &[]), [pairs]);
        assert_eq!(split(&pairs, &[&[1]], &[&[5]]), [pairs]);
        assert_eq!(split(&pairs, &[&[1], &[2]], &[&[5], &[6]]), [[(1, 5)], [(2, 6)]]);
        assert_eq!(split(&pairs, &[&[1], &[2], &[2, 1]], &[&[5], &[6], &[6, 5]]), [pairs]);
        assert_eq!(split(&[(1, 5), (1, 6)], &[], &[]), [[(1, 5)], [(1, 6)]]);
    }

    #[test]
    fn an_edge_merges_components() {
        assert_eq!(components([[1, 2], [3, 4], [5, 6], [2, 3]]), [vec![5, 6], vec![1, 2, 3, 4]]);
    }
}
