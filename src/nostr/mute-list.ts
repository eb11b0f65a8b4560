// NIP-51's kind 10000, as far as it is public.
import { type NostrEvent, tagValues } from './event.js'

export const MUTE_LIST = 10_000
/** Each is sought in every note. */
const MOST_WORDS = 500

type Note = Pick<NostrEvent, 'id' | 'pubkey' | 'tags' | 'content'>

export class Mutes {
  readonly people: Set<string>
  private readonly threads: Set<string>
  private readonly hashtags: Set<string>
  private readonly words: string[]

  constructor(list: Pick<NostrEvent, 'tags'> = { tags: [] }) {
    const lowered = (name: string): string[] => tagValues(list, name).map((value) => value.trim().toLowerCase())
    this.people = new Set(lowered('p'))
    this.threads = new Set(lowered('e'))
    this.hashtags = new Set(lowered('t').map((hashtag) => hashtag.replace(/^#/, '')))
    this.words = lowered('word').filter(Boolean).slice(0, MOST_WORDS)
  }

  /** A word counts inside a longer one too, as it does in apps, and as it must where no spaces are written. */
  hides(note: Note): boolean {
    const text = note.content.toLowerCase()
    return (
      this.people.has(note.pubkey) ||
      [note.id, ...tagValues(note, 'e')].some((id) => this.threads.has(id)) ||
      tagValues(note, 't').some((hashtag) => this.hashtags.has(hashtag.toLowerCase())) ||
      this.words.some((word) => text.includes(word))
    )
  }
}
