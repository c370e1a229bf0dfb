//! QR codes.

use qrcode::QrCode;
use qrcode::render::{svg, unicode::Dense1x2};

/// A QR code drawn for light text on a dark terminal. `None` if `data` is too long for one.
pub fn qr_text(data: &str) -> Option<String> {
    let code = QrCode::new(data).ok()?;
    Some(code.render().dark_color(Dense1x2::Light).light_color(Dense1x2::Dark).build())
}

pub(crate) fn qr_svg(data: &str) -> Option<String> {
    Some(QrCode::new(data).ok()?.render::<svg::Color<'_>>().min_dimensions(256, 256).build())
}
