//! What a result's auxiliary metadata says of its origin and its cost.

use super::event::{Expense, label_within};
use crate::proto::resourceusage::{MonetaryResourceUsage, PosixResourceUsage};
use crate::proto::{self, raw, reapi};
use bytes::Bytes;

const MAX_EXPENSES: usize = 64;
/// No price is this high, and sums of lower ones cannot overflow.
const MAX_COST: f64 = 1e15;
const MAX_CATEGORY_LENGTH: usize = 64;
const MAX_CURRENCY_LENGTH: usize = 32;
/// ISO 4217's code for "no currency".
const NO_CURRENCY: &str = "XXX";

/// The parts of one result's auxiliary metadata that we know.
#[derive(Default)]
pub struct Usage {
    pub request: Option<raw::RequestMetadata>,
    pub posix: Option<PosixResourceUsage>,
    pub expenses: Vec<Expense>,
    /// Whether something of a type that we know could not be used.
    pub is_flawed: bool,
}

impl Usage {
    pub fn of(metadata: &reapi::ExecutedActionMetadata) -> Self {
        let mut usage = Self::default();
        for any in &metadata.auxiliary_metadata {
            if usage.take(any).is_err() {
                usage.is_flawed = true;
            }
        }
        usage
    }

    fn take(&mut self, any: &prost_types::Any) -> Result<(), proto::Malformed> {
        let value = || Bytes::copy_from_slice(&any.value);
        match proto::type_name(&any.type_url) {
            proto::REQUEST_METADATA => self.request = Some(proto::decode(value())?),
            proto::POSIX_USAGE => self.posix = Some(proto::decode(value())?),
            proto::MONETARY_USAGE => self.charge(proto::decode(value())?),
            _ => {}
        }
        Ok(())
    }

    fn charge(&mut self, monetary: MonetaryResourceUsage) {
        for (category, expense) in monetary.expenses {
            if !(0.0..MAX_COST).contains(&expense.cost) || self.expenses.len() == MAX_EXPENSES {
                self.is_flawed = true;
                continue;
            }
            let currency = if expense.currency.is_empty() { NO_CURRENCY } else { &expense.currency };
            let category = label_within(category, MAX_CATEGORY_LENGTH);
            let currency = label_within(currency, MAX_CURRENCY_LENGTH);
            // The cost may be -0.0, which would be shown with its sign.
            self.expenses.push(Expense { category, currency, cost: expense.cost.abs() });
        }
    }
}

#[cfg(test)]
mod limits {
    use super::*;

    #[test]
    fn the_expenses_of_an_action() {
        for count in [64, 65] {
            let mut usage = Usage::default();
            usage.charge(MonetaryResourceUsage {
                expenses: (0..count).map(|number| (number.to_string(), Default::default())).collect(),
            });
            assert_eq!((usage.expenses.len(), usage.is_flawed), (64, count > 64));
        }
    }
}
