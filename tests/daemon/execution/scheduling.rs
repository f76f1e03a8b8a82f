//! Whose action runs next.

use super::fixtures::*;

/// Queues an action for each letter, caller and priority, opens the gate, and returns the letters as they ran.
async fn order(gate: Gate, queue: impl IntoIterator<Item = (char, Client, i32)>) -> String {
    let mut watches = Vec::new();
    for (letter, client, priority) in queue {
        watches.push((letter, client.start(&sh("true").priority(priority)).await));
    }
    gate.open().await;
    let mut starts = Vec::new();
    for (letter, watch) in watches {
        starts.push((nanoseconds(metadata(&watch.finish().await.success()).worker_start_timestamp), letter));
    }
    starts.sort();
    starts.into_iter().map(|(_, letter)| letter).collect()
}

fn by(yard: &Yard, user: &str) -> Client {
    yard.with_metadata(&invocation(user))
}

#[tokio::test]
async fn lower_numbers_run_sooner_and_equal_ones_in_order() {
    let yard = Yard::new("").await;
    let priya = by(&yard, "priya");
    let (gate, _blocker) = yard.occupy(&priya).await;
    let queue = [('f', 100), ('c', 0), ('e', 1), ('a', -100), ('d', 0), ('b', -1)];
    assert_eq!(order(gate, queue.map(|(letter, priority)| (letter, priya.clone(), priority))).await, "abcdef");
}

#[tokio::test]
async fn people_take_turns() {
    let yard = Yard::new("").await;
    let recc = |id: String| {
        let tool_details = Some(re::ToolDetails { tool_name: "recc".into(), ..Default::default() });
        yard.with_metadata(&re::RequestMetadata { tool_details, tool_invocation_id: id, ..Default::default() })
    };
    let builds = [by(&yard, ""), by(&yard, "")];
    let callers: [&dyn Fn(usize, usize) -> Client; 3] = [
        // A new build for each action earns a user no more turns.
        &|person, _| by(&yard, ["priya", "omar"][person]),
        &|person, _| builds[person].clone(),
        &|person, action| recc(format!("host-{person}:{action}")),
    ];
    for caller in callers {
        let (gate, _blocker) = yard.occupy(&caller(0, 99)).await;
        let queue = (0..9).map(|i| if i < 6 { ('L', caller(0, i), 0) } else { ('s', caller(1, i), 0) });
        let order = order(gate, queue).await;
        assert!(["sLsLsLLLL", "LsLsLsLLL"].contains(&&*order), "{order}");
    }
}

#[tokio::test]
async fn whoever_has_the_fewest_running_goes_first() {
    let yard = Yard::new("slots = 2").await;
    let (priya, omar) = (by(&yard, "priya"), by(&yard, "omar"));
    let _held = yard.occupy(&priya).await;
    let (gate, _blocker) = yard.occupy(&omar).await;
    let queue = "pppooo".chars().map(|letter| (letter, if letter == 'p' { priya.clone() } else { omar.clone() }, 0));
    assert_eq!(order(gate, queue).await, "oooppp");
}

#[tokio::test]
async fn priority_counts_between_people_but_starves_nobody() {
    let yard = Yard::new("").await;
    let (priya, omar) = (by(&yard, "priya"), by(&yard, "omar"));
    let (gate, _blocker) = yard.occupy(&priya).await;
    let queue = [('o', omar, 10)].into_iter().chain(vec![('p', priya, -10); 12]);
    let order = order(gate, queue).await;
    assert!(["pppppppoppppp", "ppppppppopppp"].contains(&&*order), "{order}");
}

#[tokio::test]
async fn as_many_run_at_once_as_there_are_slots() {
    let yard = Yard::new("slots = 3").await;
    let held = [yard.occupy(&yard).await, yard.occupy(&yard).await, yard.occupy(&yard).await];
    let fourth = yard.start(&sh("true")).await;
    assert_eq!(yard.listed("status=dispatched").await, sorted(held.iter().map(|(_, watch)| watch.name())));
    assert_eq!(yard.listed("status=queued").await, [fourth.name()]);
    held[1].0.open().await;
    fourth.finish().await.success();
}

#[tokio::test]
async fn identical_actions_share_an_execution_that_the_first_pays_for() {
    let yard = Yard::new("prices.compute = { currency = 'EUR', per_second = 1 }").await;
    let (gate, callers) = (yard.gate(), ["priya", "omar", "ines"].map(invocation));
    let (job, (blocking, _blocker)) = (gate.job(), yard.occupy(&by(&yard, "blocker")).await);
    let first = yard.with_metadata(&callers[0]).start(&job).await;
    let while_queued = yard.with_metadata(&callers[1]).start(&job).await;
    blocking.open().await;
    gate.reached().await;
    let while_running = yard.with_metadata(&callers[2]).start(&job).await;

    let name = first.name();
    let assert_listed = async || {
        for caller in &callers {
            assert_eq!(yard.listed(&under(caller)).await, [&*name]);
        }
    };
    assert_listed().await;
    gate.open().await;
    let result = first.finish().await.success();
    for watch in [while_queued, while_running] {
        assert_eq!((watch.name(), watch.finish().await.success()), (name.clone(), result.clone()));
    }
    assert_listed().await;
    let rows = yard.daemon.costs("username", &[]).await;
    assert_eq!(sorted(rows.as_array().unwrap().iter().map(|row| row[0].as_str().unwrap())), ["blocker", "priya"]);
}

#[tokio::test]
async fn a_shared_execution_runs_at_its_most_urgent_priority() {
    let yard = Yard::new("").await;
    let ((gate, _blocker), job) = (yard.occupy(&yard).await, sh("true"));
    let middling = yard.start(&sh("true")).await;
    let _lazy = yard.start(&job.clone().priority(5)).await;
    let urgent = yard.start(&job.priority(-5)).await;
    gate.open().await;
    let start = async |watch: Watch| nanoseconds(metadata(&watch.finish().await.success()).worker_start_timestamp);
    assert!(start(urgent).await < start(middling).await);
}

#[tokio::test]
async fn uncacheable_actions_and_those_of_two_instances_are_not_shared() {
    let yard = Yard::new("").await;
    for (do_not_cache, instance) in [(true, ""), (false, "other")] {
        let (gate, _blocker) = yard.occupy(&yard).await;
        let job = sh(RANDOM).with(|job| job.action.do_not_cache = do_not_cache);
        let (one, other) = (yard.start(&job).await, yard.instance(instance).start(&job).await);
        gate.open().await;
        assert_ne!(one.finish().await.success().stdout_digest, other.finish().await.success().stdout_digest);
    }
}
