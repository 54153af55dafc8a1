//! Draws the ratios as bars.

use std::fmt::Write;

const LEFT: f64 = 260.0;
/// Pixels for a ratio of 1, and the ratio at which a bar is cut off.
const SCALE: f64 = 130.0;
const LONGEST: f64 = 3.0;
const ROW: usize = 20;

/// A name and a ratio.
pub type Bar = (String, f64);

/// Draws each list of bars under its title.
pub fn draw(sections: &[(&str, Vec<Bar>)]) -> String {
    let (mut body, mut height) = (String::new(), 0);
    for (title, bars) in sections {
        let section = draw_section(title, bars);
        let _ = writeln!(body, "<g transform='translate(0 {height})'>\n{section}</g>");
        height += section_height(bars);
    }
    let width = LEFT + SCALE * LONGEST + 110.0;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         font-family='sans-serif' font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n\
         {body}</svg>\n"
    )
}

fn section_height(bars: &[Bar]) -> usize {
    ROW * (bars.len() + 3)
}

fn draw_section(title: &str, bars: &[Bar]) -> String {
    let mut svg = format!("<text x='10' y='20' font-weight='bold'>{title}</text>\n");
    for ((name, ratio), row) in bars.iter().zip(2..) {
        let (top, len) = (row * ROW - 6, SCALE * ratio.min(LONGEST));
        let (baseline, colour) = (top + 11, if *ratio >= 1.0 { "#2b7a78" } else { "#c0504d" });
        let (label, figure, cut) = (
            LEFT - 8.0,
            LEFT + len.max(SCALE) + 6.0,
            if *ratio > LONGEST { " (cut off)" } else { "" },
        );
        let _ = writeln!(
            svg,
            "<text x='{label}' y='{baseline}' text-anchor='end'>{name}</text>\
             <rect x='{LEFT}' y='{top}' width='{len:.0}' height='14' fill='{colour}'/>\
             <text x='{figure:.0}' y='{baseline}'>{ratio:.2}×{cut}</text>"
        );
    }
    let (parity, bottom) = (LEFT + SCALE, section_height(bars) - ROW);
    let _ = writeln!(
        svg,
        "<path d='M{parity} 30V{bottom}' stroke='black' stroke-dasharray='3'/>\
         <text x='{parity}' y='{}' text-anchor='middle'>the fastest other</text>",
        bottom + 13
    );
    svg
}
