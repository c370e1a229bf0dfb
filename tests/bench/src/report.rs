//! The table, and the files that hold the same figures.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Map, Value};

use crate::plot;

/// One figure at several sizes.
pub(crate) struct Curve {
    pub(crate) figure: &'static str,
    /// What the sizes count.
    pub(crate) counts: &'static str,
    pub(crate) points: Vec<(usize, f64)>,
}

/// Prints each figure as it comes. A key ends in its unit.
pub(crate) struct Report {
    figures: Map<String, Value>,
    curves: Vec<Curve>,
}

impl Report {
    pub(crate) fn start() -> Self {
        println!("{:<48}{:>12}  target", "figure", "value");
        Self { figures: Map::new(), curves: Vec::new() }
    }

    fn row(&mut self, key: &str, value: f64, note: &str) {
        println!("{}", format!("{key:<48}{:>12}  {note}", rounded(value)).trim_end());
        let exact = value.fract() == 0.0;
        self.figures.insert(key.into(), if exact { (value as i64).into() } else { value.into() });
    }

    pub(crate) fn figure(&mut self, key: &str, value: f64) {
        self.row(key, value, "");
    }

    pub(crate) fn target(&mut self, key: &str, value: f64, most: f64) {
        let verdict = if value <= most { "met" } else { "MISSED" };
        self.row(key, value, &format!("at most {most}: {verdict}"));
    }

    pub(crate) fn point(&mut self, figure: &'static str, at: (usize, &'static str), value: f64) {
        let (size, counts) = at;
        self.figure(&format!("{figure}@{size}_{counts}"), value);
        match self.curves.iter_mut().find(|curve| curve.figure == figure) {
            Some(curve) => curve.points.push((size, value)),
            None => self.curves.push(Curve { figure, counts, points: vec![(size, value)] }),
        }
    }

    pub(crate) fn finish(self, out: &Path) -> Result<()> {
        let (json, svg) = (out.join("bench.json"), out.join("growth.svg"));
        std::fs::write(&json, serde_json::to_string_pretty(&self.figures)? + "\n")?;
        std::fs::write(&svg, plot::draw(&self.curves)?)?;
        println!("\nwrote {} and {}", json.display(), svg.display());
        Ok(())
    }
}

pub(crate) fn ms(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// Three significant digits, or the whole number.
pub(crate) fn rounded(value: f64) -> String {
    let decimals = if value.fract() == 0.0 { 0.0 } else { 2.0 - value.abs().log10().floor() };
    format!("{value:.*}", decimals as usize)
}
