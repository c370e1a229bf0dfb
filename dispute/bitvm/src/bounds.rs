//! Bounds every number that a script computes, for all inputs and hints at once.
//!
//! This runs the script's own bytes on linear forms over unknowns, each of which has an interval.
//! Both sides of a branch run, and a table look-up stands for any entry that its index can reach.
//! A hint starts out free. A range check narrows it; an equation pins it, and the numbers that were
//! computed from it are then bounded given that the equation holds.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use bitcoin::opcodes::all::*;
use bitcoin::opcodes::{Class, ClassifyContext, Opcode};
use bitcoin::script::{Instruction, read_scriptint};
use num_bigint::{BigInt, Sign};

use crate::chunk::Body;

/// The largest magnitude that a numeric opcode takes.
pub(crate) const MAX_OPERAND: i64 = i32::MAX as i64;

/// `low`, `low + step` and so on, up to `high`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interval {
    low: i64,
    high: i64,
    step: i64,
}

impl Interval {
    pub(crate) fn new(low: i64, high: i64) -> Self {
        Self { low, high, step: 1 }
    }

    fn hull(self, other: Self) -> Self {
        let step = gcd(gcd(self.step, other.step), self.low - other.low);
        Self { low: self.low.min(other.low), high: self.high.max(other.high), step }
    }

    fn within(self, other: Self) -> Self {
        Self::new(self.low.max(other.low), self.high.min(other.high))
    }
}

fn gcd(a: i64, b: i64) -> i64 {
    if b == 0 { a.abs() } else { gcd(b, a % b) }
}

/// The unknown that is always 1.
const UNIT: usize = 0;

/// Each unknown's coefficient.
type Form = Rc<BTreeMap<usize, BigInt>>;

fn constant(n: i64) -> Form {
    Rc::new([(UNIT, n.into())].into())
}

/// `j·a + k·b`.
fn combine(j: impl Into<BigInt>, a: &Form, k: impl Into<BigInt>, b: &Form) -> Form {
    let mut sum = BTreeMap::<_, BigInt>::new();
    for (factor, form) in [(j.into(), a), (k.into(), b)] {
        form.iter().for_each(|(&unknown, c)| *sum.entry(unknown).or_default() += c * &factor);
    }
    sum.retain(|_, c| c.sign() != Sign::NoSign);
    Rc::new(sum)
}

/// What holds for every witness that meets the script's range checks and equations.
#[derive(Debug, Default)]
pub(crate) struct Proof {
    /// No operand of a numeric opcode is larger in magnitude.
    pub(crate) largest_operand: BigInt,
    /// For each equation, the coefficient of the hint that it pins.
    pub(crate) pinned_by: Vec<BigInt>,
    /// Hints that are neither range-checked nor pinned.
    pub(crate) free_hints: usize,
}

/// Runs `body` on its hints and on inputs in these intervals.
pub(crate) fn prove(body: &Body, inputs: &[Interval]) -> Proof {
    let mut run = Run::default();
    run.unknowns.push(Interval { low: 1, high: 1, step: 0 });
    let hints = body.hints.iter().map(|_| Interval::new(-MAX_OPERAND, MAX_OPERAND));
    run.main = hints.chain(inputs.iter().copied()).map(|range| run.unknown(range)).collect();
    run.free = (1..=body.hints.len()).collect();
    for instruction in body.script().instructions() {
        match instruction.unwrap() {
            Instruction::Op(op) => run.step(op),
            Instruction::PushBytes(bytes) => {
                run.main.push(constant(read_scriptint(bytes.as_bytes()).unwrap()));
            }
        }
    }
    Proof { free_hints: std::mem::take(&mut run.free).len(), ..run.settled().proof }
}

#[derive(Default)]
struct Run {
    unknowns: Vec<Interval>,
    free: BTreeSet<usize>,
    main: Vec<Form>,
    alt: Vec<Form>,
    /// For each open branch, the stack of the side that is not running.
    other_sides: Vec<Vec<Form>>,
    /// A comparison's result is 1 exactly if that form is in that interval.
    comparisons: BTreeMap<Form, (Form, Interval)>,
    /// Operands that have yet to be bounded.
    operands: Vec<Form>,
    proof: Proof,
}

impl Run {
    fn step(&mut self, op: Opcode) {
        match op {
            OP_DEPTH => self.main.push(constant(self.main.len() as i64)),
            OP_DUP => self.arrange(1, &[0, 0]),
            OP_2DUP => self.arrange(2, &[0, 1, 0, 1]),
            OP_OVER => self.arrange(2, &[0, 1, 0]),
            OP_SWAP => self.arrange(2, &[1, 0]),
            OP_ROT => self.arrange(3, &[1, 2, 0]),
            OP_TUCK => self.arrange(2, &[1, 0, 1]),
            OP_NIP => self.arrange(2, &[1]),
            OP_DROP => self.arrange(1, &[]),
            OP_2DROP => self.arrange(2, &[]),
            OP_PICK => self.pick(),
            OP_ROLL => {
                let depth = self.exact() as usize;
                let item = self.main.remove(self.main.len() - 1 - depth);
                self.main.push(item);
            }
            OP_TOALTSTACK => {
                // A column becomes one unknown, which keeps the equations short.
                let item = self.main.pop().unwrap();
                let item = self.unknown(self.interval(&item));
                self.alt.push(item);
            }
            OP_FROMALTSTACK => self.main.push(self.alt.pop().unwrap()),
            OP_ADD | OP_SUB => {
                let (b, a) = (self.operand(), self.operand());
                self.main.push(combine(1, &a, if op == OP_ADD { 1 } else { -1 }, &b));
            }
            OP_1ADD => self.linear(1, 1),
            OP_1SUB => self.linear(1, -1),
            OP_NEGATE => self.linear(-1, 0),
            OP_ABS => {
                let item = self.operand();
                let Interval { low, high, .. } = self.interval(&item);
                self.push(Interval::new(0, high.max(-low)));
            }
            OP_NOT => self.compare(Interval::new(0, 0)),
            OP_GREATERTHANOREQUAL => {
                let low = self.exact();
                self.compare(Interval::new(low, i64::MAX));
            }
            OP_WITHIN => {
                let (end, low) = (self.exact(), self.exact());
                self.compare(Interval::new(low, end - 1));
            }
            OP_BOOLAND | OP_BOOLOR | OP_NUMEQUAL | OP_GREATERTHAN => {
                _ = (self.operand(), self.operand());
                self.push(Interval::new(0, 1));
            }
            OP_NUMEQUALVERIFY => _ = (self.operand(), self.operand()),
            OP_VERIFY => self.verify(),
            OP_IF => self.fork(),
            OP_ELSE => std::mem::swap(&mut self.main, self.other_sides.last_mut().unwrap()),
            OP_ENDIF => self.join(),
            _ => match op.classify(ClassifyContext::TapScript) {
                Class::PushNum(n) => self.main.push(constant(n.into())),
                _ => panic!("{op} is not modelled"),
            },
        }
    }

    /// Replaces the top `count` items by those at these positions among them.
    fn arrange(&mut self, count: usize, positions: &[usize]) {
        let top = self.main.split_off(self.main.len() - count);
        self.main.extend(positions.iter().map(|&at| top[at].clone()));
    }

    fn linear(&mut self, factor: i64, addend: i64) {
        let item = self.operand();
        self.main.push(combine(factor, &item, 1, &constant(addend)));
    }

    fn pick(&mut self) {
        let index = self.operand();
        let Interval { low, high, step } = self.interval(&index);
        let at = |depth: i64| &self.main[self.main.len() - 1 - usize::try_from(depth).unwrap()];
        if low == high {
            return self.main.push(at(low).clone());
        }
        let entries = (low..=high).step_by(step as usize).map(|depth| self.interval(at(depth)));
        self.push(entries.reduce(Interval::hull).unwrap());
    }

    fn compare(&mut self, holds: Interval) {
        let (item, result) = (self.operand(), self.unknown(Interval::new(0, 1)));
        self.comparisons.insert(result.clone(), (item, holds));
        self.main.push(result);
    }

    /// Learns from a check on a free hint. To ignore any other only widens the bounds.
    fn verify(&mut self) {
        let result = self.main.pop().unwrap();
        let Some((form, holds)) = self.comparisons.remove(&result) else { return };
        let Some(&hint) = form.keys().find(|unknown| self.free.contains(unknown)) else { return };
        self.free.remove(&hint);
        let weight = &form[&hint];
        if form.keys().all(|unknown| [UNIT, hint].contains(unknown)) {
            assert_eq!(*weight, 1.into());
            let offset = form.get(&UNIT).map_or(0, |c| i64::try_from(c).unwrap());
            self.unknowns[hint] = Interval::new(holds.low - offset, holds.high - offset);
            return;
        }
        assert_eq!((holds.low, holds.high), (0, 0));
        for operand in std::mem::take(&mut self.operands) {
            match operand.get(&hint) {
                // Taking away a multiple of what is zero leaves the hint out.
                Some(own) => self.note(&combine(weight.clone(), &operand, -own, &form), weight),
                None => self.note(&operand, &1.into()),
            }
        }
        self.proof.pinned_by.push(weight.clone());
    }

    fn fork(&mut self) {
        let condition = self.main.pop().unwrap();
        let mut sides = [self.main.clone(), self.main.clone()];
        let comparison = self.comparisons.get(&condition).cloned();
        if let Some((form, at_least)) = comparison.filter(|(_, holds)| holds.high == i64::MAX) {
            let below = Interval::new(i64::MIN, at_least.low - 1);
            for (side, known) in sides.iter_mut().zip([at_least, below]) {
                let narrowed = self.unknown(self.interval(&form).within(known));
                side.iter_mut().filter(|it| **it == form).for_each(|it| *it = narrowed.clone());
            }
        }
        let [then, otherwise] = sides;
        self.main = then;
        self.other_sides.push(otherwise);
    }

    fn join(&mut self) {
        for (at, other) in self.other_sides.pop().unwrap().into_iter().enumerate() {
            if self.main[at] != other {
                let either = self.interval(&self.main[at]).hull(self.interval(&other));
                self.main[at] = self.unknown(either);
            }
        }
    }

    fn settled(mut self) -> Self {
        std::mem::take(&mut self.operands).iter().for_each(|form| self.note(form, &1.into()));
        self
    }

    /// Counts `form / divisor` as an operand.
    fn note(&mut self, form: &Form, divisor: &BigInt) {
        let (low, high) = self.ends(form);
        let magnitude = high.magnitude().max(low.magnitude()) / divisor.magnitude();
        self.proof.largest_operand =
            BigInt::from(magnitude).max(self.proof.largest_operand.clone());
    }

    fn operand(&mut self) -> Form {
        let item = self.main.pop().unwrap();
        self.operands.push(item.clone());
        item
    }

    /// Takes an operand that has one value only.
    fn exact(&mut self) -> i64 {
        let item = self.operand();
        let Interval { low, high, .. } = self.interval(&item);
        assert_eq!(low, high);
        low
    }

    fn push(&mut self, range: Interval) {
        let item = self.unknown(range);
        self.main.push(item);
    }

    fn unknown(&mut self, range: Interval) -> Form {
        self.unknowns.push(range);
        Rc::new([(self.unknowns.len() - 1, 1.into())].into())
    }

    fn ends(&self, form: &Form) -> (BigInt, BigInt) {
        form.iter().fold(Default::default(), |(least, most), (&unknown, c)| {
            let Interval { low, high, .. } = self.unknowns[unknown];
            let (low, high) = if c.sign() == Sign::Minus { (high, low) } else { (low, high) };
            (least + c * low, most + c * high)
        })
    }

    fn interval(&self, form: &Form) -> Interval {
        let (low, high) = self.ends(form);
        let small = |n: &BigInt| i64::try_from(n).unwrap();
        let steps = form.iter().map(|(&unknown, c)| small(c) * self.unknowns[unknown].step);
        Interval { low: small(&low), high: small(&high), step: steps.fold(0, gcd) }
    }
}
