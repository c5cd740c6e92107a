//! Names of tables and columns, compared without regard to case, separators or plurals.

/// Key names that say nothing about their table.
const GENERIC: [&str; 16] = [
    "id", "pk", "key", "code", "name", "no", "num", "number", "uuid", "guid", "uid", "oid", "rowid", "seq", "slug",
    "value",
];
const IDENTIFIER_ENDINGS: [&str; 7] = ["id", "key", "code", "no", "num", "number", "sk"];
/// In a name without separators, a shorter ending matches by accident too often.
const SHORTEST_GLUED_ENDING: usize = 6;

/// The words of a snake_case or camelCase name, in lower case.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for c in name.chars() {
        let is_separator = c.is_ascii() && !c.is_ascii_alphanumeric();
        if is_separator || (after_lower && c.is_ascii_uppercase()) {
            spaced.push(' ');
        }
        if !is_separator {
            spaced.push(c.to_ascii_lowercase());
        }
        after_lower = c.is_ascii_lowercase();
    }
    spaced.split(' ').filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

pub fn plain(name: &str) -> String {
    words(name).concat()
}

/// The plain name without a table's initials, as in `c_custkey`.
pub fn unprefixed(name: &str) -> String {
    let words = words(name);
    match words.split_first() {
        Some((first, rest)) if first.len() <= 2 && !rest.is_empty() && !is_generic(&rest.concat()) => rest.concat(),
        _ => words.concat(),
    }
}

pub fn is_generic(plain: &str) -> bool {
    GENERIC.contains(&plain)
}

pub fn is_identifier(plain: &str) -> bool {
    IDENTIFIER_ENDINGS.iter().any(|ending| plain.ends_with(ending))
}

/// What a column may call a row of this table, each with the number of leading words left out:
/// `auth_users` gives `authuser` and `user`, among others.
pub fn stems(table: &str) -> Vec<(String, usize)> {
    const PLURALS: [(&str, &str); 7] =
        [("", ""), ("s", ""), ("es", ""), ("ies", "y"), ("people", "person"), ("children", "child"), ("men", "man")];
    let words = words(table);
    let mut stems = Vec::new();
    for skipped in 0..words.len().min(2) {
        let name = words[skipped..].concat();
        let singulars =
            PLURALS.iter().filter_map(|(plural, singular)| Some(name.strip_suffix(plural)?.to_owned() + singular));
        stems.extend(singulars.filter(|stem| !stem.is_empty()).map(|stem| (stem, skipped)));
    }
    stems
}

/// The endings of a column's name that may name a key, longest first: a role often precedes the
/// key's name, as in `owneruserid`.
pub fn endings(column: &str) -> Vec<String> {
    let words = words(column);
    let whole = words.concat();
    let mut endings: Vec<_> = (0..words.len()).map(|start| words[start..].concat()).collect();
    if words.len() == 1 {
        let glued = whole.char_indices().skip(1).map(|(start, _)| &whole[start..]);
        endings.extend(glued.filter(|ending| ending.len() >= SHORTEST_GLUED_ENDING).map(str::to_owned));
    }
    endings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_agree() {
        for name in ["customerId", "customer_id", "CustomerID", "Customer Id"] {
            assert_eq!(plain(name), "customerid");
        }
        assert_eq!(unprefixed("c_custkey"), "custkey");
        assert_eq!(unprefixed("os_id"), "osid");
    }

    #[test]
    fn plurals_and_prefixes_are_dropped() {
        for (table, stem) in [("categories", "category"), ("boxes", "box"), ("people", "person"), ("auth_user", "user")]
        {
            assert!(stems(table).iter().any(|(found, _)| found == stem), "{table}");
        }
        assert!(stems("__").is_empty());
    }

    #[test]
    fn endings_respect_separators() {
        assert_eq!(endings("super_user_id"), ["superuserid", "userid", "id"]);
        assert!(endings("owneruserid").contains(&"userid".to_owned()));
        assert!(!endings("report_id").contains(&"portid".to_owned()));
    }
}
