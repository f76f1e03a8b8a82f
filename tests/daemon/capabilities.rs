//! What the daemon advertises. Clients stop, or go on uncached, over any of it.

use crate::support::*;

#[tokio::test]
async fn the_version_range_starts_at_2_0() {
    let daemon = Daemon::start().await;
    let capabilities = daemon.client().await.capabilities().await;
    let (low, high) = (capabilities.low_api_version.unwrap(), capabilities.high_api_version.unwrap());
    // Bazel 7 refuses a server whose lowest version is any higher.
    assert_eq!((low.major, low.minor, low.patch), (2, 0, 0));
    assert_eq!(high.major, 2);
    assert!(high.minor >= 3, "compression came with 2.3");
}

#[tokio::test]
async fn every_cache_feature_is_advertised() {
    let daemon = Daemon::with_max_size(64 * MIB).await;
    let cache = daemon.client().await.cache_capabilities().await;

    let mut functions: Vec<_> = cache.digest_functions().collect();
    functions.sort();
    use Function::*;
    assert_eq!(functions, [Sha256, Sha1, Sha384, Sha512, Blake3, Gitsha1]);
    assert!(cache.action_cache_update_capabilities.unwrap().update_enabled);
    assert_eq!(cache.max_batch_total_size_bytes, 3 << 20);
    assert_eq!(cache.max_cas_blob_size_bytes, 32 << 20);
    assert!(cache.supported_compressors.contains(&ZSTD));
    assert!(cache.supported_batch_update_compressors.contains(&ZSTD));
    assert_eq!(cache.symlink_absolute_path_strategy(), re::symlink_absolute_path_strategy::Value::Allowed);
    assert!(cache.split_blob_support && cache.splice_blob_support);
    assert_eq!(cache.fast_cdc_2020_params, Some(re::FastCdc2020Params { avg_chunk_size_bytes: 512 << 10, seed: 0 }));
}

#[tokio::test]
async fn any_instance_has_the_same_capabilities() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for instance in ["main", "projects/p/instances/default_instance"] {
        assert_eq!(client.instance(instance).capabilities().await, client.capabilities().await);
    }
}
