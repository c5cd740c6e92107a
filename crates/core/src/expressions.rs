//! Expressions as the host prints them: as SQL with `$1`, `$2` for their columns, and as node trees.

/// Fields of nodes that tell where or how an expression was written, and not what it computes.
const INCIDENTAL_FIELDS: [&str; 14] = [
    ":location",
    ":list_start",
    ":list_end",
    ":varno",
    ":varnosyn",
    ":varattnosyn",
    ":opfuncid",
    ":hashfuncid",
    ":negfuncid",
    ":funcformat",
    ":relabelformat",
    ":coerceformat",
    ":convertformat",
    ":row_format",
];

/// The text in pieces: each quoted string or name with its quotes, and what lies between them.
fn pieces(mut sql: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let end = match sql.chars().next()? {
            quote @ ('\'' | '"') => sql[1..].find(quote).map(|inner| inner + 2),
            _ => sql.find(['\'', '"']),
        };
        let piece;
        (piece, sql) = sql.split_at(end.unwrap_or(sql.len()));
        Some(piece)
    })
}

fn split_number(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()))
}

/// Replaces each `$n` by what `argument` gives for `n - 1`.
pub fn substitute(sql: &str, mut argument: impl FnMut(usize) -> Option<String>) -> Option<String> {
    let mut result = String::new();
    for piece in pieces(sql) {
        let mut parts = piece.splitn(if piece.starts_with(['\'', '"']) { 1 } else { usize::MAX }, '$');
        result += parts.next()?;
        for (number, rest) in parts.map(split_number) {
            result += &argument(number.parse::<usize>().ok()?.checked_sub(1)?)?;
            result += rest;
        }
    }
    Some(result)
}

/// The path of the document's field that the expression takes, as one name: `user_id` for
/// `$1 -> 'user' ->> 'id'`.
pub fn field_name(sql: &str) -> Option<String> {
    let takes_field = |before: &str| ["->", "->>", "#>", "#>>", "["].iter().any(|end| before.trim_end().ends_with(end));
    let fields =
        pieces(sql).zip(pieces(sql).skip(1)).filter(|(before, piece)| takes_field(before) && piece.starts_with('\''));
    let words: Vec<&str> = fields.flat_map(|(_, piece)| piece.trim_matches(['\'', '{', '}']).split(',')).collect();
    (!words.is_empty()).then(|| words.join("_"))
}

/// A printed node tree on one relation, cut down to what is the same wherever a query computes it.
/// `column` renumbers its columns. Unless it `is_strict`, an outer join's NULLs make it another.
pub fn signature(tree: &str, is_strict: bool, column: impl Fn(i16) -> Option<i16>) -> Option<String> {
    let (mut result, mut tokens) = (String::with_capacity(tree.len() / 2), tree.split(' '));
    while let Some(token) = tokens.next() {
        match token {
            ":varattno" => result += &format!(" {}", column(tokens.next()?.parse().ok()?)?),
            ":varnullingrels" => {
                if tokens.find(|token| token.ends_with(')'))? != "(b)" && !is_strict {
                    return None;
                }
            }
            _ if INCIDENTAL_FIELDS.contains(&token) => result += split_number(tokens.next()?.trim_start_matches('-')).1,
            _ if token.starts_with(':') => {}
            _ => result.extend([" ", token]),
        }
    }
    Some(result)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_text_has_no_arguments() {
        let name = |i: usize| ["a", "b"].get(i).map(|name| (*name).to_owned());
        assert_eq!(
            substitute(r#"("f$1"($2) || 'it''s $1"' || $1)"#, name).unwrap(),
            r#"("f$1"(b) || 'it''s $1"' || a)"#
        );
        for malformed in ["$3", "$0", "$x"] {
            assert_eq!(substitute(malformed, name), None);
        }
        assert_eq!(substitute("'é", name).unwrap(), "'é");
    }

    #[test]
    fn fields_name_an_expression() {
        assert_eq!(field_name("((($1 -> 'user'::text) ->> 'id'::text))::integer").unwrap(), "user_id");
        assert_eq!(field_name("($1 #>> '{owner,code}'::text[])").unwrap(), "owner_code");
        assert_eq!(field_name("split_part($1, '@'::text, 2)"), None);
    }

    #[test]
    fn a_signature_ignores_where_the_expression_stands() {
        let tree = |function: u32, relation: u32, number: i16, nulled: &str, at: i32| {
            let var = format!("{{VAR :varno {relation} :varattno {number} :varnullingrels {nulled} :location {at}}}");
            format!("{{FUNCEXPR :funcid {function} :args ({var}) :location {at}}}")
        };
        let stored = signature(&tree(870, 1, 2, "(b)", -1), true, Some);
        assert!(stored.is_some());
        assert_eq!(signature(&tree(870, 4, 7, "(b 3 5)", 31), true, |number| Some(number - 5)), stored);
        assert_ne!(signature(&tree(871, 1, 2, "(b)", -1), true, Some), stored);
        assert_ne!(signature(&tree(870, 1, 3, "(b)", -1), true, Some), stored);
        assert_eq!(signature(&tree(870, 1, 2, "(b 3)", -1), false, Some), None);
    }
}
