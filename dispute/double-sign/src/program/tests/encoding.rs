//! The Assert's witnesses, and the forms in which keys and traces are stored.

use super::*;

#[test]
fn the_assert_leaves_accept_a_signed_trace_true_or_not() {
    let scripts = PROGRAM.assert_scripts(&KEYS);
    assert_eq!(scripts.len(), ASSERT_INPUTS);
    for trace in [true_trace(), Trace::blank()] {
        let inputs = PROGRAM.assert_witnesses(&secret(), &trace);
        let limits = PROGRAM.max_assert_witness_size();
        for ((script, items), limit) in scripts.iter().zip(&inputs).zip(limits) {
            assert!(accepts(script, items));
            assert!(items.iter().map(|item| 1 + item.len()).sum::<usize>() <= limit);
        }
    }
}

#[test]
fn a_padded_assert_gives_the_same_minimal_disprove() {
    let lie = flipped(&true_trace(), Value::Of(0, Part::Sum(4)), 9);
    let mut inputs = PROGRAM.assert_witnesses(&secret(), &lie);
    for half in inputs.iter_mut().flatten().skip(2).step_by(3) {
        *half = if half.is_empty() { vec![0, 0x80] } else { padded(half, 4) };
    }
    for (script, items) in PROGRAM.assert_scripts(&KEYS).iter().zip(&inputs) {
        assert!(accepts(script, items));
    }
    let signed = PROGRAM.read_assert(&KEYS, &inputs).unwrap();
    let expected = PROGRAM.find_disprove(&publish(&lie)).unwrap();
    assert_eq!(PROGRAM.find_disprove(&signed), Some(expected));
}

#[test]
fn what_cannot_be_read_cannot_be_asserted() {
    let scripts = PROGRAM.assert_scripts(&KEYS);
    let inputs = PROGRAM.assert_witnesses(&secret(), &true_trace());
    let refusal = |change: fn(&mut Items)| {
        let mut inputs = inputs.clone();
        change(&mut inputs[0]);
        assert!(!accepts(&scripts[0], &inputs[0]));
        PROGRAM.read_assert(&KEYS, &inputs).unwrap_err()
    };
    let in_the_id = |cause| ProgramError::Signature { value: "leaf id".into(), cause };
    assert_eq!(refusal(|i| i.push(vec![])), ProgramError::ItemCount(0));
    assert_eq!(refusal(|i| _ = i.pop()), ProgramError::ItemCount(0));
    let digit = SignatureError::Digit(0);
    assert_eq!(refusal(|i| i[2] = vec![16]), in_the_id(digit));
    assert_eq!(refusal(|i| i[1][0] ^= 1), in_the_id(SignatureError::Link(0)));
    let too_few = PROGRAM.read_assert(&KEYS, &inputs[1..]).unwrap_err();
    assert_eq!(too_few, ProgramError::InputCount(ASSERT_INPUTS - 1));
}

#[test]
fn keys_round_trip_at_their_exact_length_only() {
    let bytes = KEYS.to_bytes();
    assert_eq!(bytes.len(), OneTimeKeys::LEN);
    assert_eq!(OneTimeKeys::from_bytes(&bytes).unwrap(), *KEYS);
    for len in [0, OneTimeKeys::LEN - 1, OneTimeKeys::LEN + 1] {
        let error = OneTimeKeys::from_bytes(&vec![0; len]).unwrap_err();
        assert_eq!(error, ProgramError::KeyLength(len));
    }
}

#[test]
fn no_two_chains_share_a_key() {
    let other = OneTimeSecret::from_seed([8; 32]).public_keys();
    let bytes = [KEYS.to_bytes(), other.to_bytes()].concat();
    let ends: std::collections::BTreeSet<_> = bytes.chunks(20).collect();
    assert_eq!(ends.len(), bytes.len() / 20);
}

#[test]
fn a_stored_trace_is_checked_when_it_is_read() {
    let trace = true_trace();
    let json = serde_json::to_string(&trace).unwrap();
    assert_eq!(serde_json::from_str::<Trace>(&json).unwrap(), trace);
    let error = serde_json::from_str::<Trace>("[[1]]").unwrap_err();
    assert!(error.to_string().contains("has 1 values"));

    let mut values = trace.values().to_vec();
    values[1][0] = 2;
    let error = Trace::from_values(values).unwrap_err();
    assert_eq!(error, ProgramError::ValueWidth(Trace::names()[1].clone()));
}
