//! What a result's auxiliary metadata says of its origin and its cost.

use super::event::{Expense, label_within};
use crate::proto::resourceusage::{MonetaryResourceUsage, PosixResourceUsage};
use crate::proto::{self, raw, reapi};
use bytes::Bytes;

const MOST_EXPENSES: usize = 64;
/// No price is this high, and sums of lower ones cannot overflow.
const HIGHEST_COST: f64 = 1e15;
/// ISO 4217's code for "no currency".
const NO_CURRENCY: &str = "XXX";

#[derive(Default)]
pub struct Usage {
    pub request: Option<raw::RequestMetadata>,
    pub posix: Option<PosixResourceUsage>,
    pub expenses: Vec<Expense>,
    /// Something of a type that we know could not be used.
    pub is_flawed: bool,
}

impl Usage {
    pub fn of(metadata: &reapi::ExecutedActionMetadata) -> Self {
        let mut usage = Self::default();
        for any in &metadata.auxiliary_metadata {
            let value = || Bytes::copy_from_slice(&any.value);
            let decoded = match proto::type_name(&any.type_url) {
                proto::REQUEST_METADATA => proto::decode(value()).map(|request| usage.request = Some(request)),
                proto::POSIX_USAGE => proto::decode(value()).map(|it| usage.posix = Some(it)),
                proto::MONETARY_USAGE => proto::decode(value()).map(|it| usage.charge(it)),
                _ => Ok(()),
            };
            usage.is_flawed |= decoded.is_err();
        }
        usage
    }

    fn charge(&mut self, monetary: MonetaryResourceUsage) {
        for (category, expense) in monetary.expenses {
            if !(0.0..HIGHEST_COST).contains(&expense.cost) || self.expenses.len() == MOST_EXPENSES {
                self.is_flawed = true;
                continue;
            }
            let currency = if expense.currency.is_empty() { NO_CURRENCY } else { &expense.currency };
            let (category, currency) = (label_within(category, 64), label_within(currency, 32));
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
                expenses: (0..count).map(|n| (n.to_string(), Default::default())).collect(),
            });
            assert_eq!((usage.expenses.len(), usage.is_flawed), (64, count > 64));
        }
    }
}
