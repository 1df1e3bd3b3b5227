//! Predicts whether RabbitMQ's built-in kinds of exchange route a message through a binding.

use lapin::types::FieldTable;

use super::fields::text;

/// Whether `binding` matches `message`. Each is a routing key and a table of headers. True for a
/// kind of exchange that routes everything, or that is unknown.
pub(super) fn matches(
    kind: &str,
    binding: (&str, &FieldTable),
    message: (&str, &FieldTable),
) -> bool {
    match kind {
        "direct" => binding.0 == message.0,
        "topic" => topic(binding.0, message.0),
        "headers" => {
            let wanted =
                binding.1.inner().iter().filter(|(name, _)| !name.as_str().starts_with("x-"));
            let mut each = wanted.map(|(name, value)| message.1.inner().get(name) == Some(value));
            let mode = binding.1.inner().get("x-match");
            if mode.is_none_or(|mode| *mode == text("all")) {
                each.all(|is_met| is_met)
            } else {
                each.any(|is_met| is_met)
            }
        }
        _ => true,
    }
}

/// Matches a topic pattern, in which `*` stands for one word, and `#` for any number of words.
fn topic(pattern: &str, key: &str) -> bool {
    let words: Vec<&str> = key.split('.').filter(|_| !key.is_empty()).collect();
    // For each count of words, whether the pattern so far can cover that many.
    let mut covers: Vec<bool> = (0..=words.len()).map(|count| count == 0).collect();
    for part in pattern.split('.').filter(|_| !pattern.is_empty()) {
        let next = |count: usize| match part {
            "#" => covers[..=count].contains(&true),
            _ => count > 0 && covers[count - 1] && (part == "*" || part == words[count - 1]),
        };
        covers = (0..=words.len()).map(next).collect();
    }
    covers[words.len()]
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_topic_matches_word_by_word() {
        let cases = [
            ("a.*", "a.b", true),
            ("a.*", "a", false),
            ("a.#", "a", true),
            ("#.c.#", "a.b.c", true),
            ("#", "", true),
            ("*", "", false),
            ("a", "a.b", false),
            ("", "", true),
        ];
        for (pattern, key, expected) in cases {
            assert_eq!(super::topic(pattern, key), expected, "{pattern} {key}");
        }
    }
}
