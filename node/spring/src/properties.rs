//! Java's `.properties` files.

const BLANKS: [char; 3] = [' ', '\t', '\u{c}'];

/// The pairs, in the file's order. Any text is such a file.
pub fn parse(text: &str) -> Vec<(String, String)> {
    let text = text.replace("\r\n", "\n");
    let mut lines = text.split(['\n', '\r']).map(|line| line.trim_start_matches(BLANKS));
    let mut pairs = Vec::new();
    while let Some(mut line) = lines.find(|line| !line.is_empty() && !line.starts_with(['#', '!'])) {
        let mut whole = String::new();
        while (line.len() - line.trim_end_matches('\\').len()) % 2 == 1 {
            whole += &line[..line.len() - 1];
            line = lines.next().unwrap_or_default();
        }
        whole += line;
        let mut is_escaped = false;
        let end = whole.find(|found| {
            let is_end = !is_escaped && (found == '=' || found == ':' || BLANKS.contains(&found));
            is_escaped = !is_escaped && found == '\\';
            is_end
        });
        let (key, rest) = whole.split_at(end.unwrap_or(whole.len()));
        let rest = rest.trim_start_matches(BLANKS);
        pairs.push((unescape(key), unescape(rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start_matches(BLANKS))));
    }
    pairs
}

fn unescape(text: &str) -> String {
    let (mut units, mut rest) = (Vec::new(), text.chars());
    while let Some(found) = rest.next() {
        let plain = match (found == '\\').then(|| rest.next()).flatten() {
            Some('u') if let Some(Ok(unit)) = rest.as_str().get(..4).map(|hex| u16::from_str_radix(hex, 16)) => {
                units.push(unit);
                rest.nth(3);
                continue;
            }
            Some('t') => '\t',
            Some('n') => '\n',
            Some('r') => '\r',
            Some('f') => '\u{c}',
            escaped => escaped.unwrap_or(found),
        };
        units.extend_from_slice(plain.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16_lossy(&units)
}

#[cfg(test)]
mod tests {
    #[test]
    fn separators_escapes_and_continued_lines_are_javas() {
        let text = "# no \\\r\n a = 1\r\n! no\nb:2\nc 3\nd\ne\\ f\\:=x,\\\n    y\ng=C:\\\\\nh=caf\\u00e9\\t=";
        let pairs = super::parse(text);
        let pairs: Vec<_> = pairs.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
        let expected =
            [("a", "1"), ("b", "2"), ("c", "3"), ("d", ""), ("e f:", "x,y"), ("g", "C:\\"), ("h", "café\t=")];
        assert_eq!(pairs, expected);
    }
}
