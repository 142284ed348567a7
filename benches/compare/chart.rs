//! Draws the results of the `hits` part as the bar chart in docs/performance.md.

use crate::load::Sample;

/// The height of one row, in pixels.
const ROW: usize = 18;
/// The width of the fastest server's bar, in pixels.
const LONGEST_BAR: f64 = 520.0;

/// Returns an SVG image with a bar for each server's searches per second. Each of `workloads` is a
/// title and its servers' names and samples, and has a scale of its own.
pub fn draw(workloads: &[(&str, Vec<(&str, Sample)>)]) -> String {
    let mut y = 0;
    let mut shapes = Vec::new();

    for (workload, servers) in workloads {
        y += ROW * 3 / 2;
        shapes.push(format!(
            r#"<text x="12" y="{y}" font-weight="bold">{workload}: searches per second</text>"#
        ));

        let best = servers.iter().map(|(_, sample)| sample.per_second).fold(0.0, f64::max);
        for (name, Sample { per_second, .. }) in servers {
            y += ROW;
            let width = LONGEST_BAR * per_second / best;
            let colour = if *name == "ttldap" { "#009e73" } else { "#b4bac5" };
            let top = y - 11;
            let label = format!(r#"<text x="12" y="{y}">{name}</text>"#);
            let bar = format!(
                r#"<rect x="70" y="{top}" width="{width:.0}" height="14" fill="{colour}"/>"#
            );
            let rate = format!(r#"<text x="{:.0}" y="{y}">{per_second:.0}</text>"#, width + 76.0);
            shapes.push(label + &bar + &rate);
        }
    }

    let font = r#"font-family="sans-serif" font-size="13""#;
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="680" height="{}" {font}>
<rect width="100%" height="100%" fill="white"/>
{}
</svg>
"#,
        y + ROW,
        shapes.join("\n")
    )
}
