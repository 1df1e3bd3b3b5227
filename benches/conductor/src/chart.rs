//! Bars for tables of rates. Each table has its own scale.

use crate::report::{OURS, Table, short};

const LABELS: f64 = 190.0;
const MAX_BAR_WIDTH: f64 = 440.0;
const LINE: usize = 21;

const STYLE: &str = "text { font: 13px system-ui, sans-serif; fill: #1f2328 } \
    .title { font-weight: 600 } .page { fill: #fff } \
    .ours { fill: #0969da } .peer { fill: #8c959f } .limit { fill: none; stroke: #8c959f } \
    @media (prefers-color-scheme: dark) { text { fill: #e6edf3 } .page { fill: #0d1117 } .ours { fill: #4493f8 } }";

pub fn draw(tables: &[Table]) -> String {
    let (mut parts, mut y) = (Vec::new(), 0);
    for Table { work, unit, rows } in tables {
        y += LINE + 10;
        parts.push(format!(r#"<text class="title" x="12" y="{y}">{work}: {unit}</text>"#));
        let highest: f64 = rows.iter().filter_map(|row| row.median).fold(1.0, f64::max);
        for (name, median) in rows.iter().map(|row| (&row.contender, row.median)) {
            y += LINE;
            let class = match name.as_str() {
                OURS => "ours",
                "the limit" => "limit",
                _ => "peer",
            };
            let width = (MAX_BAR_WIDTH * median.unwrap_or(0.0) / highest).max(1.0);
            let (top, end, figure) =
                (y - 12, LABELS + width + 6.0, median.map_or("failed".into(), short));
            parts.push(format!(
                r#"<text x="24" y="{y}">{name}</text><rect class="{class}" x="{LABELS}" y="{top}" width="{width:.0}" height="15" rx="2"/><text x="{end:.0}" y="{y}">{figure}</text>"#
            ));
        }
    }
    let (height, body) = (y + LINE, parts.join("\n"));
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"710\" height=\"{height}\" viewBox=\"0 0 710 {height}\">\n\
         <style>{STYLE}</style>\n<rect class=\"page\" width=\"710\" height=\"{height}\"/>\n{body}\n</svg>\n"
    )
}
