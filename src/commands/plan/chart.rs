//! Plots, as SVG files.

use std::path::Path;

use anyhow::Context;

const WIDTH: f64 = 760.0;
const MARGIN: f64 = 20.0;
/// The height of the heading.
const TOP: f64 = 48.0;
const STRONG: &str = "#1f6fb2";
const FAINT: &str = "#e0a030";

/// One bar: its first part is drawn strong and its second faint.
pub(super) struct Bar {
    pub(super) label: String,
    pub(super) parts: [f64; 2],
    pub(super) caption: String,
}

/// An SVG document.
pub(super) struct Chart(String);

impl Chart {
    /// Horizontal bars, on a scale that ends at `full` or at the longest.
    pub(super) fn bars(heading: &str, bars: &[Bar], full: f64) -> Self {
        const ROW: f64 = 28.0;
        const LEFT: f64 = 170.0;
        const LENGTH: f64 = 330.0;
        let scale = LENGTH / bars.iter().map(|bar| bar.parts.iter().sum()).fold(full.max(1e-9), f64::max);
        let draw = |(row, bar): (usize, &Bar)| {
            let y = TOP + row as f64 * ROW;
            let [first, second] = bar.parts.map(|part| part * scale);
            let part = |x: f64, width: f64, colour| {
                format!("<rect x='{x:.1}' y='{y}' width='{width:.1}' height='18' fill='{colour}'/>\n")
            };
            [
                text(LEFT - 8.0, y + 14.0, "end", &bar.label),
                part(LEFT, LENGTH, "#eef0f2"),
                part(LEFT, first, STRONG),
                part(LEFT + first, second, FAINT),
                text(LEFT + LENGTH + 8.0, y + 14.0, "start", &bar.caption),
            ]
            .concat()
        };
        Self::framed(heading, bars.len() as f64 * ROW, &bars.iter().enumerate().map(draw).collect::<String>())
    }

    /// Counts for each cycle, one series above the other on the same scale. A column shows its largest count.
    pub(super) fn counts(heading: &str, series: &[(&str, &[u32])]) -> Self {
        const PANEL: f64 = 170.0;
        const HEIGHT: f64 = 120.0;
        const LEFT: f64 = 50.0;
        const LENGTH: f64 = WIDTH - LEFT - MARGIN;
        let most = series.iter().flat_map(|(_, counts)| *counts).copied().fold(1, u32::max);
        let draw = |(panel, (name, counts)): (usize, &(&str, &[u32]))| {
            let base = TOP + panel as f64 * PANEL + 20.0 + HEIGHT;
            let columns = counts.chunks(counts.len().div_ceil(LENGTH as usize).max(1));
            let step = LENGTH / columns.len().max(1) as f64;
            let level = |column: &[u32]| {
                let count = column.iter().copied().fold(0, u32::max);
                format!("V{:.1}h{step:.3}", base - HEIGHT * f64::from(count) / f64::from(most))
            };
            let outline: String = columns.map(level).collect();
            [
                text(LEFT, base - HEIGHT - 6.0, "start", name),
                format!("<path d='M{LEFT} {base}{outline}V{base}Z' fill='{STRONG}'/>\n"),
                format!("<path d='M{LEFT} {}V{base}h{LENGTH}' fill='none' stroke='#555'/>\n", base - HEIGHT),
                text(LEFT - 6.0, base - HEIGHT + 10.0, "end", &most.to_string()),
                text(LEFT - 6.0, base, "end", "0"),
                text(LEFT + LENGTH, base + 16.0, "end", &format!("cycle {}", counts.len())),
            ]
            .concat()
        };
        let panels: String = series.iter().enumerate().map(draw).collect();
        Self::framed(heading, series.len() as f64 * PANEL, &panels)
    }

    fn framed(heading: &str, height: f64, body: &str) -> Self {
        let height = TOP + height + MARGIN;
        let heading = text(MARGIN, 28.0, "start", heading);
        Self(format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' viewBox='0 0 {WIDTH} {height}' \
             font-family='sans-serif' font-size='13'>\n<rect width='100%' height='100%' fill='white'/>\n\
             <g font-size='15' font-weight='bold'>{heading}</g>\n{body}</svg>\n"
        ))
    }

    pub(super) fn save(&self, path: &Path) -> anyhow::Result<()> {
        std::fs::write(path, &self.0).with_context(|| format!("cannot write {}", path.display()))
    }
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x}' y='{y}' text-anchor='{anchor}'>{words}</text>\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_are_as_long_as_their_share_of_the_scale() {
        let bar = Bar { label: "a<b".to_owned(), parts: [0.5, 0.1], caption: String::new() };
        let Chart(svg) = Chart::bars("use", &[bar], 1.0);
        assert!(
            svg.contains("x='170.0' y='48' width='165.0'") && svg.contains("x='335.0' y='48' width='33.0'")
        );
        assert!(svg.contains("a&lt;b"));
    }

    #[test]
    fn a_long_title_is_drawn_in_few_columns_that_keep_its_peak() {
        let mut counts = vec![0; 1_000_000];
        counts[777_777] = 5;
        let Chart(svg) = Chart::counts("blocks", &[("read", &counts)]);
        assert!(svg.len() < 20_000 && svg.matches("V68.0h").count() == 1);
    }
}
