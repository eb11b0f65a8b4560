import { npubEncode } from 'nostr-tools/nip19'
import type { FeedState } from '../../src/shapes/feeds.js'
import { h, refill } from '../dom.js'
import { get } from '../server.js'
import type { View } from '../view.js'
import { badge, copyable, empty, heading, section } from '../widgets.js'

const LEAD =
  'Pick one from the list of feeds in your app: Feeds in noStrudel, Discover in Amethyst. There is nothing to set up.'

function feedSection({ title, about, pubkey, announced, reason }: FeedState): HTMLElement {
  const state = announced ? [badge('good', 'Announced')] : [badge('warn', 'Not announced'), ` Because ${reason}.`]
  return section(title, about, h('p', {}, state), copyable(npubEncode(pubkey), `the key of ${title}`))
}

function rankSection(key: string, relay: string | null): HTMLElement {
  const where = relay ? `on ${relay}` : "on the bot's own relay, which strangers reach once http.public_url is set"
  return section(
    'Rank for other apps',
    `This key signs NIP-85 assertions, ${where}`,
    copyable(npubEncode(key), 'the rank key'),
  )
}

export function feedsView(): View {
  const list = h('div', { class: 'page' })
  return {
    title: 'Feeds',
    root: h('div', { class: 'page' }, heading('Feeds', LEAD), list),
    async refresh() {
      const { feeds, relay, rankKey } = await get('feeds')
      refill(
        list,
        feeds.length === 0 && empty('This bot offers no feed. They are chosen in dvm.feeds.'),
        feeds.map(feedSection),
        rankKey && rankSection(rankKey, relay),
      )
    },
  }
}
