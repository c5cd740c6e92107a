//! Repairs for statements that pg_stat_statements has normalized into invalid SQL.

const TYPES: [&str; 7] = ["interval", "date", "time", "timestamp", "timestamptz", "uuid", "numeric"];

/// Turns `interval $1` into `$1::interval`, and `extract($1 FROM x)` into `extract(epoch FROM x)`.
/// The result has the same joins and filter columns, and is not meant to be run.
pub fn repair(statement: &str) -> String {
    let mut pieces = statement.split('$');
    let mut repaired = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (number, rest) = piece.split_at(piece.find(|c: char| !c.is_ascii_digit()).unwrap_or(piece.len()));
        let before = repaired.trim_end();
        let word = last_word(before).to_ascii_lowercase();
        let call = before.strip_suffix('(').map(|before| last_word(before.trim_end()));
        if !number.is_empty() && TYPES.contains(&word.as_str()) {
            repaired.truncate(before.len() - word.len());
            repaired += &format!("${number}::{word}{rest}");
        } else if !number.is_empty() && call.is_some_and(|name| name.eq_ignore_ascii_case("extract")) {
            repaired += &format!("epoch{rest}");
        } else {
            repaired += &format!("${piece}");
        }
    }
    repaired
}

fn last_word(text: &str) -> &str {
    &text[text.trim_end_matches(|c: char| c.is_alphanumeric() || c == '_').len()..]
}

#[cfg(test)]
mod tests {
    use super::repair;

    #[test]
    fn typed_literals_become_casts() {
        assert_eq!(repair("a > now() - INTERVAL $12 AND date = $2"), "a > now() - $12::interval AND date = $2");
        assert_eq!(repair("extract($1 FROM a) = $2"), "extract(epoch FROM a) = $2");
        assert_eq!(repair("$$é$$ $"), "$$é$$ $");
    }
}
