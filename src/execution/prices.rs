//! What the time of a slot or worker costs.

use crate::proto::resourceusage::{MonetaryResourceUsage, monetary_resource_usage::Expense};
use std::collections::BTreeMap;

#[derive(Clone)]
pub struct Price {
    pub currency: String,
    pub per_second: f64,
}

/// The prices by their category.
pub type Prices = BTreeMap<String, Price>;

/// What an execution that ran for `seconds` costs in each category.
pub fn cost_of(prices: &Prices, seconds: f64) -> MonetaryResourceUsage {
    let mut usage = MonetaryResourceUsage::default();
    for (category, price) in prices {
        let expense = Expense { currency: price.currency.clone(), cost: price.per_second * seconds };
        usage.expenses.insert(category.clone(), expense);
    }
    usage
}
