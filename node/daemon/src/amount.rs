//! Amounts as people type them.

use bitcoin::{Amount, Denomination};

/// Why text is no amount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AmountError {
    /// It is not a number and a unit.
    #[error("not an amount; write it like 21000, 21_000 sat or 0.00021 BTC")]
    Form,
    /// It has a comma.
    #[error(
        "a comma marks thousands in some countries and decimals in others; write it like 1000, 1_000 sat or 0.001 BTC"
    )]
    Comma,
    /// It has a decimal point and no unit.
    #[error("a decimal point without a unit is ambiguous; add BTC, or give whole sats")]
    NoUnit,
    /// It has a decimal point and is in sats.
    #[error(
        "a sat cannot be divided, and a point does not mark thousands; write it like 1_000 sat"
    )]
    FractionOfSat,
    /// It has more than eight decimals.
    #[error("a bitcoin has only 8 decimals; round the amount")]
    TooPrecise,
    /// The unit is neither sat nor BTC.
    #[error("unknown unit; use sat or BTC")]
    Unit,
    /// It is below zero.
    #[error("an amount cannot be negative; remove the sign")]
    Negative,
    /// It is above 21 million bitcoin.
    #[error("more than 21 million bitcoin; check the unit")]
    TooLarge,
}

/// Reads whole sats, with or without their unit, or bitcoin with theirs.
///
/// ```
/// use arktower_daemon::{AmountError, parse_amount};
///
/// assert_eq!(parse_amount("0.00021 BTC"), parse_amount("21_000"));
/// assert_eq!(parse_amount("1,000"), Err(AmountError::Comma));
/// ```
pub fn parse_amount(text: &str) -> Result<Amount, AmountError> {
    let text = text.trim().to_lowercase();
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = text.get(number.len()..).unwrap_or_default();
    let number = number.trim_end();
    if number.starts_with(['-', '\u{2212}']) {
        return Err(AmountError::Negative);
    }
    if number.contains(',') {
        return Err(AmountError::Comma);
    }
    let number = number.replace('_', "");
    let (whole, decimals) = number.split_once('.').unwrap_or((&number, ""));
    let digits = [whole, decimals].concat();
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(AmountError::Form);
    }
    let decimals = decimals.trim_end_matches('0');
    let amount = match (unit, number.contains('.')) {
        ("btc", _) if decimals.len() > 8 => return Err(AmountError::TooPrecise),
        ("btc", _) => {
            Amount::from_str_in(&format!("0{whole}.{decimals:0<8}"), Denomination::Bitcoin).ok()
        }
        ("" | "sat" | "sats" | "satoshi" | "satoshis", false) => {
            whole.parse().ok().map(Amount::from_sat)
        }
        ("", true) => return Err(AmountError::NoUnit),
        ("sat" | "sats" | "satoshi" | "satoshis", true) => return Err(AmountError::FractionOfSat),
        _ => return Err(AmountError::Unit),
    };
    amount.filter(|amount| *amount <= Amount::MAX_MONEY).ok_or(AmountError::TooLarge)
}
