//! Writes a script while running it.
//!
//! The machine keeps a model of both stacks, so a gadget names an [`Item`] instead of counting its
//! depth, and can read the item's value to work out a hint. One pass therefore yields the script
//! and the hints in the order that the script takes them, and the two cannot drift apart.
//!
//! The script must not depend on the values: only [`Machine::hint`] may be given one. The model
//! decides nothing. It runs on through a failed check or an overflow, so that any input yields a
//! witness, and leaves the verdict to the real interpreter.
//!
//! A panic here means a mistake in a gadget. None depends on the values.

use bitcoin::ScriptBuf;
use bitcoin::opcodes::all::{OP_DEPTH, OP_ELSE, OP_ENDIF, OP_IF};

use crate::chunk::Body;
use crate::script::Op::{self, *};
use crate::script::{concat, write};

/// A name for one stack item. It stays valid while the item is moved, until an opcode consumes it.
#[derive(Clone, Copy, Debug)]
pub struct Item {
    id: u32,
    value: i32,
}

impl Item {
    /// The item's value in this run.
    pub fn value(self) -> i32 {
        self.value
    }
}

#[derive(Clone, Debug, Default)]
struct Stacks {
    main: Vec<Item>,
    alt: Vec<Item>,
}

/// A script under construction, with the stacks as they stand at its end.
///
/// The script starts on `hints inputs`, with the first hint deepest.
#[derive(Debug, Default)]
pub struct Machine {
    script: ScriptBuf,
    stacks: Stacks,
    next_id: u32,
    inputs: usize,
    hints: Vec<i32>,
    /// The most items held, less the hints taken by then. Adding all the hints gives the peak.
    peak_less_hints: usize,
    /// Hints to give in place of the true ones, by position. Later hints adapt to them.
    #[cfg(test)]
    pub(crate) lies: std::collections::BTreeMap<usize, i32>,
}

impl Machine {
    /// Declares the next items of the initial stack. Call it before writing any code.
    pub fn input(&mut self, values: impl IntoIterator<Item = i32>) -> Vec<Item> {
        assert!(self.script.is_empty(), "inputs come before code");
        let items: Vec<_> = values.into_iter().map(|value| self.push(value)).collect();
        self.inputs += items.len();
        items
    }

    /// Brings the next hint to the top. It is any byte string that the spender likes, so the
    /// caller must constrain it, and must use it in arithmetic only.
    pub fn hint(&mut self, value: i32) -> &mut Self {
        #[cfg(test)]
        let value = self.lies.get(&self.hints.len()).copied().unwrap_or(value);
        self.script.push_opcode(OP_DEPTH);
        write(&mut self.script, &[Decrement, Roll]);
        self.note_peak(1);
        self.hints.push(value);
        self.push(value);
        self
    }

    /// Appends and runs `ops`.
    pub fn run(&mut self, ops: &[Op]) -> &mut Self {
        for &op in ops {
            op.write(&mut self.script);
            self.step(op);
        }
        self
    }

    /// Puts a copy of `item` on top.
    pub fn copy(&mut self, item: Item) -> &mut Self {
        match self.depth(item) {
            0 => self.run(&[Dup]),
            1 => self.run(&[Over]),
            depth => self.run(&[Int(depth), Pick]),
        }
    }

    /// Moves `item` to the top.
    pub fn fetch(&mut self, item: Item) -> &mut Self {
        match self.depth(item) {
            0 => self,
            1 => self.run(&[Swap]),
            2 => self.run(&[Rot]),
            depth => self.run(&[Int(depth), Roll]),
        }
    }

    /// Removes `items`, wherever they lie.
    pub fn discard(&mut self, items: &[Item]) {
        let mut items = items.to_vec();
        items.sort_by_cached_key(|&item| self.depth(item));
        for pair in items.chunks(2) {
            match *pair {
                [a, b] if self.depth(a) == 0 && self.depth(b) == 1 => self.run(&[TwoPop]),
                [a, b] => self.fetch(a).fetch(b).run(&[TwoPop]),
                _ => self.fetch(pair[0]).run(&[Pop]),
            };
        }
    }

    /// Adds a constant to the top item.
    pub fn add(&mut self, constant: i32) -> &mut Self {
        match constant {
            0 => self,
            1 => self.run(&[Increment]),
            -1 => self.run(&[Decrement]),
            ..0 => self.run(&[Int(-constant), Sub]),
            _ => self.run(&[Int(constant), Add]),
        }
    }

    /// `index + bias` → the entry that lies `index` items under `table`. The caller must make sure
    /// that the index is within the table.
    pub(crate) fn look_up(&mut self, table: Item, bias: i32) -> &mut Self {
        self.add(self.depth(table) - 1 - bias).run(&[Pick])
    }

    /// Consumes the top item, which must be 0 or 1 and the result of an opcode, and runs `then` if
    /// it is 1, or else `otherwise`. Both must leave the same number of items. Name those
    /// afterwards: names given inside a branch do not outlive it.
    pub fn branch(
        &mut self,
        then: impl FnOnce(&mut Self),
        otherwise: impl FnOnce(&mut Self),
    ) -> &mut Self {
        let taken = self.pop().value != 0;
        let (before, hints) = (self.stacks.clone(), self.hints.len());
        self.script.push_opcode(OP_IF);
        then(self);
        let after_then = std::mem::replace(&mut self.stacks, before);
        self.script.push_opcode(OP_ELSE);
        let else_starts = self.script.len();
        otherwise(self);
        if self.script.len() == else_starts {
            let mut bytes = std::mem::take(&mut self.script).into_bytes();
            bytes.pop();
            self.script = ScriptBuf::from_bytes(bytes);
        }
        self.script.push_opcode(OP_ENDIF);
        assert_eq!(self.hints.len(), hints, "a branch takes no hints");
        assert_eq!(self.stacks.main.len(), after_then.main.len());
        assert_eq!(self.stacks.alt.len(), after_then.alt.len());
        if taken {
            self.stacks = after_then;
        }
        self
    }

    /// Names the top item.
    pub fn top(&self) -> Item {
        *self.stacks.main.last().expect("the stack is not empty")
    }

    /// Names the top `N` items, deepest first.
    pub fn top_items<const N: usize>(&self) -> [Item; N] {
        *self.stacks.main.last_chunk().expect("enough items")
    }

    /// How many items lie above `item`.
    pub(crate) fn depth(&self, item: Item) -> i32 {
        let mut from_top = self.stacks.main.iter().rev();
        let depth = from_top.position(|other| other.id == item.id);
        depth.expect("the item is on the main stack") as i32
    }

    /// Ends the script with the top item as its only one.
    pub fn finish(mut self) -> Body {
        self.run(&[ToAlt]);
        while self.stacks.main.len() >= 2 {
            self.run(&[TwoPop]);
        }
        if !self.stacks.main.is_empty() {
            self.run(&[Pop]);
        }
        self.run(&[FromAlt]);

        // Hints come from the bottom of the stack. With too few, an input would be taken for one.
        let mut count = ScriptBuf::new();
        count.push_opcode(OP_DEPTH);
        let items = self.inputs + self.hints.len();
        write(&mut count, &[Int(items as i32), EqualVerify]);
        Body {
            script: concat(count, &self.script),
            peak: (self.peak_less_hints + self.hints.len()).max(items + 2),
            hints: self.hints,
        }
    }

    fn step(&mut self, op: Op) {
        match op {
            Int(n) => _ = self.push(n),
            Dup => self.repeat(0),
            Over => self.repeat(1),
            TwoDup => (0..2).for_each(|_| self.repeat(1)),
            Pick => {
                let depth = self.pop().value;
                self.repeat(depth as usize);
            }
            Swap => self.raise(1),
            Rot => self.raise(2),
            TwoSwap => (0..2).for_each(|_| self.raise(3)),
            Tuck => {
                self.raise(1);
                self.repeat(1);
            }
            Roll => {
                let depth = self.pop().value;
                self.raise(depth as usize);
            }
            Nip => {
                self.raise(1);
                self.pop();
            }
            Pop | Verify => _ = self.pop(),
            TwoPop | EqualVerify => _ = (self.pop(), self.pop()),
            ToAlt => {
                let item = self.pop();
                self.stacks.alt.push(item);
            }
            FromAlt => {
                let item = self.stacks.alt.pop().expect("the alt stack is not empty");
                self.stacks.main.push(item);
            }
            Increment => self.apply(|[a]| a.wrapping_add(1)),
            Decrement => self.apply(|[a]| a.wrapping_sub(1)),
            Negate => self.apply(|[a]| a.wrapping_neg()),
            Abs => self.apply(|[a]| a.wrapping_abs()),
            Not => self.apply(|[a]| (a == 0).into()),
            Add => self.apply(|[a, b]| a.wrapping_add(b)),
            Sub => self.apply(|[a, b]| a.wrapping_sub(b)),
            And => self.apply(|[a, b]| (a != 0 && b != 0).into()),
            Or => self.apply(|[a, b]| (a != 0 || b != 0).into()),
            Equal => self.apply(|[a, b]| (a == b).into()),
            Greater => self.apply(|[a, b]| (a > b).into()),
            AtLeast => self.apply(|[a, b]| (a >= b).into()),
            Within => self.apply(|[a, low, end]| (low..end).contains(&a).into()),
        }
    }

    fn apply<const N: usize>(&mut self, function: impl FnOnce([i32; N]) -> i32) {
        let operands = self.top_items().map(Item::value);
        self.stacks.main.truncate(self.stacks.main.len() - N);
        self.push(function(operands));
    }

    /// A table index may be garbage in a run that Script would have aborted.
    fn repeat(&mut self, depth: usize) {
        let item = self.stacks.main.iter().rev().nth(depth);
        self.push(item.map_or(0, |item| item.value));
    }

    fn raise(&mut self, depth: usize) {
        let position = self.stacks.main.len() - 1 - depth;
        self.stacks.main[position..].rotate_left(1);
    }

    fn push(&mut self, value: i32) -> Item {
        self.next_id += 1;
        let id = self.next_id;
        self.stacks.main.push(Item { id, value });
        self.note_peak(0);
        self.top()
    }

    fn pop(&mut self) -> Item {
        self.stacks.main.pop().expect("the stack is not empty")
    }

    fn note_peak(&mut self, extra: usize) {
        let held = self.stacks.main.len() + self.stacks.alt.len() + extra;
        let less_hints = held.saturating_sub(self.hints.len());
        self.peak_less_hints = self.peak_less_hints.max(less_hints);
    }
}
