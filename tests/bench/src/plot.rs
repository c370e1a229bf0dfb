//! Growth curves as one SVG of small log-log panels.

use std::fmt::{Error, Write};

use crate::report::{Curve, rounded};

const COLUMNS: usize = 3;
const WIDTH: usize = 300;
const HEIGHT: usize = 200;
/// The frame of a panel, from its top left corner.
const LEFT: f64 = 35.0;
const RIGHT: f64 = 265.0;
const TOP: f64 = 50.0;
const BOTTOM: f64 = 155.0;

pub(crate) fn draw(curves: &[Curve]) -> Result<String, Error> {
    let plottable = |curve: &&Curve| {
        curve.points.len() > 1 && curve.points.iter().all(|(_, value)| *value > 0.0)
    };
    let curves: Vec<_> = curves.iter().filter(plottable).collect();
    let (width, height) = (COLUMNS * WIDTH, curves.len().div_ceil(COLUMNS) * HEIGHT);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' \
         font-family='sans-serif' font-size='11' text-anchor='middle'>\n\
         <title>Growth of each cost with size, on logarithmic axes</title>\n\
         <rect width='100%' height='100%' fill='white'/>\n"
    );
    for (index, curve) in curves.into_iter().enumerate() {
        let (x, y) = (index % COLUMNS * WIDTH, index / COLUMNS * HEIGHT);
        writeln!(svg, "<g transform='translate({x} {y})'>")?;
        panel(&mut svg, curve)?;
        svg.push_str("</g>\n");
    }
    Ok(svg + "</svg>\n")
}

fn panel(svg: &mut String, curve: &Curve) -> Result<(), Error> {
    let logs = || curve.points.iter().map(|(size, value)| ((*size as f64).ln(), value.ln()));
    let (x0, y0) = logs().fold((f64::MAX, f64::MAX), |(a, b), (x, y)| (a.min(x), b.min(y)));
    let (x1, y1) = logs().fold((f64::MIN, f64::MIN), |(a, b), (x, y)| (a.max(x), b.max(y)));
    // The height spans at least as many decades as the width, so that a flat cost looks flat.
    let span = (x1 - x0).max(y1 - y0);
    let place = |(x, y): (f64, f64)| {
        (LEFT + (x - x0) / (x1 - x0) * (RIGHT - LEFT), BOTTOM - (y - y0) / span * (BOTTOM - TOP))
    };
    let (middle, axis) = (WIDTH / 2, BOTTOM + 8.0);
    let (end, rise) = place((x1, y0 + x1 - x0));
    let line: Vec<_> = logs().map(place).map(|(x, y)| format!("{x:.0},{y:.0}")).collect();
    writeln!(
        svg,
        "<text x='{middle}' y='22' font-size='13' font-weight='bold'>{}</text>\n\
         <text x='{middle}' y='194' fill='#555'>{}</text>\n\
         <path d='M{LEFT} {axis}H{RIGHT}' stroke='#555'/>\n\
         <path d='M{LEFT} {BOTTOM}L{end:.0} {rise:.0}' stroke='#bbb' stroke-dasharray='4'/>\n\
         <polyline points='{}' fill='none' stroke='#1f6feb' stroke-width='2'/>",
        curve.figure,
        curve.counts,
        line.join(" "),
    )?;
    for ((x, y), (size, value)) in logs().map(place).zip(&curve.points) {
        writeln!(
            svg,
            "<circle cx='{x:.0}' cy='{y:.0}' r='3' fill='#1f6feb'/>\
             <text x='{x:.0}' y='{:.0}'>{}</text><text x='{x:.0}' y='178' fill='#555'>{size}</text>",
            y - 8.0,
            rounded(*value),
        )?;
    }
    Ok(())
}
