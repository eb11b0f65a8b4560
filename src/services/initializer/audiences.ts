// Earlier versions did not note whether the bot's key was needed to read an event, so the relays are asked, once.
import pLimit from 'p-limit'
import type { Context } from '../../context.js'
import { validUrls } from '../../people/list-search.js'
import { offeredAmong } from '../../relay-client/offered.js'
import { publicUrl } from '../../runtime/secrets.js'
import { plural } from '../../runtime/wording.js'
import { restrictSeenOnlyOn, type Suspect, suspectRelays } from '../../store/archive/audiences.js'
import { readState, writeState } from '../../store/cluster/service-state.js'

const SAMPLE = 20
const AT_ONCE = 20

type Override = Context['config']['synchronizer']['overrides'][number]

/** Whether strangers cannot read it. One that is down is judged by its checks, and failing those by the config. */
async function isClosed(
  context: Context,
  suspect: Suspect,
  override: Override | undefined,
  signal: AbortSignal,
): Promise<boolean> {
  if (override?.public) return false
  // A private address can have got into the archive only by the operator's word.
  const trusted = override !== undefined || context.dialer.screen(suspect.url) !== undefined
  const relay = context.relays.to({ url: override?.url ?? suspect.url, trusted }, { signal, private: true })
  const offered = await offeredAmong(relay, suspect.sample).finally(() => relay.close())
  signal.throwIfAborted()
  const { hasAnswered, wasChallenged, demandsLogin } = relay.session
  if (offered?.size) return false
  if (wasChallenged || demandsLogin) return true
  // It may have lost those events, but it does not ask who is reading.
  if (offered && hasAnswered) return false
  return !(suspect.isReadable ?? override === undefined)
}

/** Restricts what an earlier version stored from relays that only the bot's key can read. Nothing is served before. */
export async function settleAudiences(context: Context, signal: AbortSignal): Promise<void> {
  const { config, db, log } = context
  const head = await readState<number | null>(db.sql, 'privacy', 'unsettled')
  if (!head) return
  const overrides = new Map(
    config.synchronizer.overrides.flatMap((override) =>
      validUrls([override.url], 'typed').map((url) => [url, override]),
    ),
  )
  const suspects = await suspectRelays(db.sql, [...overrides.keys()], SAMPLE)
  const verdicts = await pLimit(AT_ONCE).map(suspects, (each) =>
    isClosed(context, each, overrides.get(each.url), signal),
  )
  const closed = suspects.filter((_, at) => verdicts[at])
  const restricted =
    closed.length > 0
      ? await restrictSeenOnlyOn(
          db.sql,
          closed.map(({ id }) => id),
          head,
        )
      : 0
  await writeState(db.sql, 'privacy', 'unsettled', null)
  if (restricted === 0) return log.info({ restricted }, "no archived event needed the bot's login, so 0 became private")
  log.warn(
    { restricted, relays: closed.map(({ url }) => publicUrl(url)) },
    `${plural(restricted, 'event')} became private, having been seen only where the bot had to log in or where ` +
      'strangers get no answer. If they are meant for all, list the relay in synchronizer.overrides with public: true',
  )
}
