//! Finds a transport's two queues, and creates those that are missing.

use std::collections::HashMap;

use aws_sdk_sqs::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_sqs::types::QueueAttributeName;

use super::account;
use super::queue::Sqs;
use crate::transport::{Shelf, TransportError, TransportResult};

const MAX_RETENTION_SECS: u32 = 14 * 24 * 3600;

impl Sqs {
    pub(super) fn failed<E: std::error::Error + ProvideErrorMetadata + Send + Sync + 'static>(
        &self,
        shelf: Shelf,
        error: SdkError<E>,
    ) -> TransportError {
        if account::is_missing(error.code()) {
            self.urls.lock()[shelf as usize] = None;
        }
        account::explain(&self.names[shelf as usize], error)
    }

    /// The queue's URL, or `None` if the queue does not exist.
    async fn find(&self, shelf: Shelf) -> TransportResult<Option<String>> {
        if let Some(url) = self.urls.lock()[shelf as usize].clone() {
            return Ok(Some(url));
        }
        match self.look_up(shelf, self.account.owner.clone()).await? {
            // A failure store that we have created is in the signer's account.
            None if shelf == Shelf::Failed && self.account.owner.is_some() => {
                self.look_up(shelf, None).await
            }
            found => Ok(found),
        }
    }

    async fn look_up(
        &self,
        shelf: Shelf,
        owner: Option<String>,
    ) -> TransportResult<Option<String>> {
        let request =
            self.account.client().await.get_queue_url().queue_name(&self.names[shelf as usize]);
        match request.set_queue_owner_aws_account_id(owner).send().await {
            Ok(found) => Ok(self.cache_url(shelf, found.queue_url)),
            Err(error) if account::is_missing(error.code()) => Ok(None),
            Err(error) => Err(self.failed(shelf, error)),
        }
    }

    fn cache_url(&self, shelf: Shelf, url: Option<String>) -> Option<String> {
        self.urls.lock()[shelf as usize].clone_from(&url);
        url
    }

    pub(super) async fn url(&self, shelf: Shelf, may_create: bool) -> TransportResult<String> {
        let name = &self.names[shelf as usize];
        let missing = || account::refusal(name, "QueueDoesNotExist", Some("it does not exist"));
        if let Some(url) = self.find(shelf).await? {
            return Ok(url);
        }
        // A queue would be created in the signer's account, which need not be the account that the
        // DSN names.
        if !may_create || (self.account.owner.is_some() && shelf == Shelf::Queue) {
            return Err(missing());
        }
        let mut attributes = HashMap::from([(
            QueueAttributeName::MessageRetentionPeriod,
            MAX_RETENTION_SECS.to_string(),
        )]);
        let is_inherited = |name: &str| {
            shelf == Shelf::Queue
                || ["Kms", "SqsManagedSse", "MaximumMessageSize"]
                    .iter()
                    .any(|start| name.starts_with(start))
        };
        let own = self.attributes.iter().filter(|(name, _)| is_inherited(name));
        attributes.extend(own.map(|(name, value)| (name.as_str().into(), value.clone())));
        if self.fifo_on(shelf).is_some() {
            attributes.insert(QueueAttributeName::FifoQueue, "true".to_owned());
        }
        let request = self
            .account
            .client()
            .await
            .create_queue()
            .queue_name(name)
            .set_attributes(Some(attributes));
        let created =
            request.set_tags(Some(self.tags.clone()).filter(|tags| !tags.is_empty())).send().await;
        self.cache_url(shelf, created.map_err(|error| self.failed(shelf, error))?.queue_url)
            .ok_or_else(missing)
    }

    /// The URL to read from. `None` for a failure store that does not exist, since only the first
    /// failure creates it.
    pub(super) async fn readable(&self, shelf: Shelf) -> TransportResult<Option<String>> {
        match shelf {
            Shelf::Queue => self.url(shelf, self.auto_setup).await.map(Some),
            Shelf::Failed => self.find(shelf).await,
        }
    }
}
